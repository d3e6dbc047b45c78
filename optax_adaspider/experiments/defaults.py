"""What the studies run by default. It imports nothing, so that `--help` needs no extra."""

FOLDER_VARIABLE = "OPTAX_ADASPIDER_DATA"

PAPER_SETS = ("a1a", "mushrooms", "a6a", "w1a", "w5a", "ionosphere_scale")
UNTUNED = ("adaspider", "auto_spider")
LOGISTIC_METHODS = (
    *UNTUNED,
    *("spider", "spiderboost", "svrg", "adasvrg", "katyusha_xw", "sgd", "adagrad"),
)

IMAGE_SETS = ("mnist", "fashion-mnist")
NETWORK_METHODS = ("adagrad", "sgd", "katyusha_xw", "adasvrg", "spider", "spiderboost", "adaspider")

THEOREM_SIZES = (256, 1024, 4096, 16384, 65536)
THEOREM_EPSILONS = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
