"""What needs the Hessian: the distance to a minimum, standard errors and implicit derivatives."""
