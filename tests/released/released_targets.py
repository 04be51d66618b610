"""Functions that the released pickles refer to by name. Do not move or rename them."""


def normal(x):
    return -x @ x / 2


def normal_with_blob(x):
    return -x @ x / 2, {"total": x.sum()}
