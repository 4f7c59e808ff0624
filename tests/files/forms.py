"""Writes a matrix as people and their tools do."""

import io

import numpy as np


def savetxt(values, **options):
    text = io.StringIO()
    np.savetxt(text, values, **options)
    return text.getvalue()


def table(u, entry, separator, row="{}", end="\n"):
    return "".join(
        row.format(separator.join(map(entry, line)), i + 1) + end for i, line in enumerate(u)
    )


def tight(z, unit="i"):
    return f"{z.real:.12g}{z.imag:+.12g}{unit}"


def spaced(z, unit="i"):
    return f"{z.real:.12f} {'-' if z.imag < 0 else '+'} {abs(z.imag):.12f}{unit}"


def mathematica(z):
    return f"{z.real:.12e}{z.imag:+.12e}*I".replace("e", "*^")


def printed(u, show):
    with np.printoptions(precision=12, linewidth=100, threshold=10**7):
        return show(u)


def names(u, form, separator=",", first=1):
    return separator.join(form.format(j + first) for j in range(u.shape[1])) + "\n"


def in_blocks(u, head, row="  {}"):
    blocks = [(j, u[:, j : j + 2]) for j in range(0, u.shape[1], 2)]
    return "".join(f"{head(j, b)}\n\n{table(b, spaced, '   ', row)}\n" for j, b in blocks)


FORMS = {
    "savetxt": savetxt,
    "savetxt with commas": lambda u: savetxt(u, delimiter=",", header="a chip"),
    "print": lambda u: printed(u, str),
    "repr": lambda u: printed(u, repr),
    "list": lambda u: f"U = {u.tolist()}",
    "json pairs": lambda u: str(np.dstack([u.real, u.imag]).tolist()),
    "matlab": lambda u: table(u, tight, ","),
    "matlab code": lambda u: "U = [" + table(u, tight, " ", end=";\n") + "];  % measured",
    "matlab console": lambda u: ">> U\n\nU =\n\n" + table(u, spaced, "  ", "   {}"),
    "matlab wrapped": lambda u: (
        "U =\n\n   1.0e-02 *\n\n"
        + in_blocks(100 * u, lambda j, b: f"  Columns {j + 1} through {j + b.shape[1]}")
    ),
    "julia": lambda u: table(u, lambda z: spaced(z, "im"), "\t"),
    "julia console": lambda u: (
        f"{len(u)}\u00d7{u.shape[1]} Matrix{{ComplexF64}}:\n"
        + table(u, lambda z: tight(z, "im"), "  ", " {}")
    ),
    "mathematica": lambda u: table(u, mathematica, "\t"),
    "mathematica list": lambda u: (
        "{" + table(u, lambda z: spaced(z, " I"), ", ", "{{{}}}", ",\n")[:-2] + "}"
    ),
    "excel": lambda u: "Chip 7;;\n;;\n" + table(u, tight, ";", "{};").replace(".", ","),
    "excel with tabs": lambda u: table(u, tight, "\t").replace(".", ",").upper(),
    "spaces and decimal commas": lambda u: table(u, tight, " ").replace(".", ","),
    "quoted": lambda u: table(u, lambda z: f'"{tight(z)}"'.replace(".", ","), ","),
    "pandas": lambda u: (
        "," + names(u, "{}", first=0) + table(u, lambda z: f"({tight(z, 'j')})", ",", "{1},{0}")
    ),
    "pandas without an index": lambda u: (
        names(u, "{}", first=0) + table(u, lambda z: tight(z, "j"), ",")
    ),
    "r": lambda u: '"",' + names(u, '"V{}"') + table(u, tight, ",", '"{1}",{0}'),
    "r table": lambda u: names(u, '"V{}"', " ") + table(u, tight, " ", '"{1}" {0}'),
    "r console": lambda u: in_blocks(u, lambda j, b: names(b, "  [,{}]", " ", j + 1), "[{1},] {0}"),
    "labelled": lambda u: (
        "2026-12-01\nwavelength,1550\nout,"
        + names(u, "in {}")
        + table(u, tight, ",", "out {1},{0}")
    ),
    "c++": lambda u: table(u, lambda z: f"({z.real:.12f},{z.imag:.12f})", " "),
    "box": lambda u: table(
        u, lambda z: tight(z, "*I").replace("-", "\u2212"), "  ", "\u23a2{}\u23a5"
    ),
    "engineer": lambda u: table(
        u, lambda z: f"{z.real:.12f}{'-' if z.imag < 0 else '+'}j{abs(z.imag):.12f}", ", "
    ),
    "polar entries": lambda u: table(u, lambda z: f"{abs(z):.13f}*exp({np.angle(z):.13f}*i)", ","),
    "interleaved": lambda u: names(u, "Re{0},Im{0}") + savetxt(u.copy().view(float), delimiter=","),
    "side by side": lambda u: savetxt(
        np.hstack([u.imag, u.real]),
        header=(names(u, "imag_{}", " ") + names(u, "real_{}", " ")).replace("\n", " "),
    ),
    "polar columns": lambda u: (
        names(u, "amp {0};phase {0} (deg)", ";")
        + savetxt(np.dstack([abs(u), np.degrees(np.angle(u))]).reshape(len(u), -1), delimiter=";")
    ),
}
