

def solve(run, options):
    pass


def can_prove(p):
    return True
