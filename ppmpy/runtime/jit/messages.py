"""numba's account of a kernel that does not compile, turned into one line that names the way out."""

import re
from pathlib import Path

import numba

_NOT_THE_USERS = tuple(str(folder) for folder in (Path(__file__).parents[2], Path(numba.__file__).parent))
_SMALL = r"(?:Integer)?(?:Vector|Matrix)<[\dx]+>"
_BY_COMPONENT = (
    "a component cannot be assigned to; make a whole vector, as in p.force += ppm.vector(push, 0, 0)"
)
_FLOAT_INDEX = "an index is a float; convert it with int(), or keep it in a property of whole numbers"

#: What to look for in numba's message, and what to say in its place. The first that fits is taken.
_CAUSES = [
    (
        r"ppmpy: 'a total' holds whole",
        "a total of whole numbers is given a float; make that an array of floats",
    ),
    (
        r"ppmpy: 'a total' is of type",
        "an entry of a total is one number; give it a vector's components one by one",
    ),
    (r"ppmpy: (.*)", r"\1"),
    (
        r"Untyped global name '(\w+)'.*<class 'function'>",
        r"it calls the plain Python function \1; decorate that with @numba.njit",
    ),
    (
        r"Untyped global name '(\w+)'.*<class '(.*)'>",
        r"it cannot use the global \1, a \2; pass numbers, tuples and arrays as parameters",
    ),
    (r"NameError: name '(\w+)' is not defined", r"\1 is not defined; import it, or make it a parameter"),
    (
        r"setitem\(readonly |Cannot modify readonly",
        "it writes to a global array; pass that as a parameter, and name it in totals=",
    ),
    (r">>> (?:static_)?[gs]etitem\(Total<.*>, float64[,)]", _FLOAT_INDEX),
    (
        r"(?:Total<sum|<sum 'a total')",
        "a total that is summed takes only total[k] += value, and cannot be read; "
        'for an extreme, write totals={name: "max"}',
    ),
    (
        r"(?:Total<|<(?=\w+ 'a total'))(max|min)",
        r'a "\1" total takes only the form total[k] = \1(total[k], value), and cannot be read',
    ),
    (r"setitem\(Field<", "a field cannot be written to; return the new value of the node"),
    (rf"setitem\((?:{_SMALL}|<\w+ ')|getitem\(<\w+ '", _BY_COMPONENT),
    (
        r"<sum ('\w+') of",
        r"\1 is in adds=, so it takes only += and -=, and cannot be read; for the largest or smallest value list "
        "it in maxima= or minima=, and to read it keep a copy in a second property",
    ),
    (r"<(max|min) '(\w+)' of", r"'\2' takes only the form p.\2 = \1(p.\2, value), and cannot be read"),
    (
        r"(?:float64|[( ](?:Vector|Matrix)<[\dx]+>).* to IntegerVector|\.(\w+) = (?:float64|Vector<)",
        "a property is given floats or a shape that it cannot hold; create it from 0.0, with the shape that it needs",
    ),
    (
        rf">>> matmul\(({_SMALL}), ({_SMALL})\)",
        r"the sizes in \1 @ \2 do not fit; a tensor property arrives flattened, and ppm.matrix(p.name) unfolds it",
    ),
    (
        r">>> (?:static_)?getitem\(.*, float64\)",
        _FLOAT_INDEX,
    ),
    (
        rf">>> (?:<unknown function>|(\w+))(\(.*{_SMALL}.*\))",
        r"there is no operation \1\2; check the sizes, or work on the components",
    ),
    (
        rf"Cannot unify ({_SMALL}|\w+) and ({_SMALL}|\w+) for '(\w+)",
        r"\3 is both a \1 and a \2; give it one type",
    ),
    (r"Can't unify return type", "its return statements give values of different kinds; make them alike"),
    (
        r">>> (?!result_shape)(.*)",
        r"numba has no \1; use numbers, vectors, the math module and functions under @numba.njit",
    ),
]


def one_line(error: Exception) -> str:
    """The cause and the way out, and the line of the user's code where it is known."""
    text = re.sub(r"\x1b\[\d+m", "", str(error))
    lines = [line.strip() for line in text.splitlines()]
    cause = next((line for line in lines if line and not line.startswith(("Failed in", "During:"))), "")
    cause += "; use numbers, vectors, the math module and functions under @numba.njit"
    # What follows the first quotation of code is about the callers.
    first = re.split(r'\nFile ".*", line \d+:', text)[0]
    for pattern, advice in _CAUSES:
        if found := re.search(pattern, first) or (pattern.startswith("ppmpy") and re.search(pattern, text)):
            cause = found.expand(advice)
            break
    places = re.findall(r'File "(.*)", line (\d+):', text) + re.findall(r" at (\S+) \((\d+)\)", text)
    places = [
        (name, line) for name, line in places if not str(Path(name).resolve()).startswith(_NOT_THE_USERS)
    ]
    return cause + (f" ({Path(places[0][0]).name}, line {places[0][1]})" if places else "")
