"""What a kink costs: a 784-64-64-10 network with ELU and with ReLU, on 10 000 Fashion-MNIST images.

python -m benchmarks.networks.activations
"""

import itertools

import flax.linen as nn
import jax
import numpy as np
import optax

import optax_adaspider as oa
from optax_adaspider.experiments.commands import print_table
from optax_adaspider.experiments.datasets import load_images
from optax_adaspider.experiments.network import accuracy, make_loss

SAMPLES, BATCH_SIZE, PASSES = 10_000, 64, 40
METHODS = {
    "auto_spider": oa.auto_spider,
    "adaspider": oa.adaspider,
    "adam": optax.adam(1e-3),
    "svrg_estimator + adam": optax.chain(oa.svrg_estimator(SAMPLES, BATCH_SIZE), optax.adam(1e-3)),
}


def main():
    train, test = (
        (each.features[:SAMPLES] / np.float32(255), each.labels[:SAMPLES])
        for each in load_images("fashion-mnist")
    )
    rows = []
    for activation, (name, method) in itertools.product((nn.elu, nn.relu), METHODS.items()):
        model = nn.Sequential([nn.Dense(64), activation, nn.Dense(64), activation, nn.Dense(10)])
        params = model.init(jax.random.key(0), train[0][:1])
        result = oa.minimize(
            make_loss(model), params, train, method=method, batch_size=BATCH_SIZE, max_passes=PASSES
        )
        rows.append(
            {
                "activation": activation.__name__,
                "method": name,
                "accuracy": accuracy(model, result.params, test),
                "gradient_norm": result.gradient_norm,
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
