import os


def configure(k):
    os.environ["CHOSEN_BY_A_TEST"] = str(k)


chosen = configure(7)


def constant(sample):
    return float(os.environ.get("CHOSEN_BY_A_TEST", 0))


def with_estimate(fit):
    return {"estimate": fit.estimate + 1, "se": 0.5}


def without_estimate(fit):
    return {"se": 0.5, "shifted": fit.estimate + 1}
