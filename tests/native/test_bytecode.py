import dis

from kalmand.estimation.native.bytecode import instructions


def sample():
    """A closure with cells of its own, and so many names and constants that arguments overflow a byte."""
    terms = " + ".join(f"module{k}.call{k}({k}.5).field" for k in range(300))
    source = f"""
def outer(free):
    def inner(cell, plain):
        other = plain
        return free.field, cell, other, (lambda: cell + other), {terms}
    return inner
"""
    return compile(source, "sample", "exec")


def nested(code):
    yield code
    for constant in code.co_consts:
        if isinstance(constant, type(code)):
            yield from nested(constant)


def test_instructions_agree_with_dis():
    loads = {"LOAD_CONST", "LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD"}
    for code in nested(sample()):
        expected = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for (operation, argument), step in zip(instructions(code), expected, strict=True):
            assert operation == step.opname
            if step.arg is not None:
                assert argument == (step.argval if operation in loads else step.arg)
