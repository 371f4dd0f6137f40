"""Where the closure of stabilising selection stops describing a real population."""


def stabilizing_limits(model, prediction):
    return []


def past_limits(model, times, path):
    return False
