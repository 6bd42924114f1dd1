import re

import numpy as np
import plain
import pytest
from map_samples import channel, row_stacked, table

import ttmjax as tj

MAPS = channel()
TABLE = table(MAPS)
NAMES = ["t", *(f"{part}_{i}_{j}" for i in range(4) for j in range(4) for part in ("re", "im"))]
BLOCKS = [0, *range(1, 33, 2), *range(2, 33, 2)]
SHUFFLE = np.random.default_rng(0).permutation(33)


def text(rows=TABLE, separator=",", form="{:.16e}", names=None):
    lines = [separator.join(form.format(number) for number in row) for row in rows]
    return "\n".join([separator.join(names), *lines] if names else lines) + "\n"


def complex_text(form, separator):
    rows = [
        [f"{k / 10}", *(form.format(z.real, z.imag) for z in m.flat)] for k, m in enumerate(MAPS)
    ]
    return text(rows, separator, "{}")


def edited(line, change, source=None):
    lines = (source or text()).splitlines()
    lines[line - 1] = change(lines[line - 1])
    return "\n".join(lines)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / "maps.txt"
        file.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tj.read_maps(file, **{"stacking": "column", **options})

    return read


FORMS = {
    "commas": text(),
    "commas and spaces": text(separator=", "),
    "tabs": text(separator="\t"),
    "aligned spaces": text(separator=" ", form="{:25.16f}"),
    "semicolons": text(separator=";"),
    "semicolons, decimal commas": text(separator=";", names=NAMES).replace(".", ","),
    "tabs, decimal commas": text(separator="\t").replace(".", ","),
    "spaces, decimal commas": text(separator=" ", form="{:.15g}").replace(".", ","),
    "quoted decimal commas": text(form='"{:.16f}"').replace(".", ","),
    "trailing separators": text().replace("\n", ",,\n"),
    "no last newline": text().strip(),
    "no identity": text(TABLE[1:]),
    "header": text(names=NAMES),
    "header in a comment": "# " + text(separator=" ", names=NAMES),
    "header of words": text(names=["Time (fs)", *(name.replace("_", " ") for name in NAMES[1:])]),
    "header of other names": text(names=[f"c{k}" for k in range(33)]),
    "header of numbers": text(names=[str(k) for k in range(33)]),
    "repeated header": text(TABLE[:3], names=NAMES) + text(TABLE[3:], names=NAMES),
    "title": "Qubit 3; T = 300 K, dt = 0.1\n2 6 0.1\n\n" + text(names=NAMES) + "Done in 3 s\n",
    "comments": "# a\n% b\n! c\n// d\n" + text().replace("\n", " # 1, 2\n  # 3 4\n"),
    "row in a comment": "#" + text(TABLE[3:4]) + text(),
    "blank rows": "\n\n" + text().replace("\n", "\n \n" + "," * 32 + "\n"),
    "notes": text(names=[*NAMES, "remark"]).replace("\n0", ",checked\n0", 1)[:-1] + ",fine too\n",
    "row numbers": text(np.column_stack([range(7), TABLE])),
    "unnamed row numbers": text(np.column_stack([range(7), TABLE]), names=["", *NAMES]),
    "latest first": text(TABLE[::-1]),
    "blocks": text(TABLE[:, BLOCKS]),
    "named columns in any order": text(TABLE[:, SHUFFLE], names=[NAMES[k] for k in SHUFFLE]),
    "CRLF": text(names=NAMES).replace("\n", "\r\n"),
    "CR": text(names=NAMES).replace("\n", "\r"),
    "unicode minus": text().replace("-", "\u2212"),
    "code page": ("Température, µs\n" + text()).encode("cp1252"),
    **{
        encoding: text(TABLE[1:], "\t").replace("\n", "\r\n").encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "Fortran D": text(separator="  ").replace("e", "D"),
    "Fortran d": text().replace("e", "d"),
    "Fortran, long exponents": re.sub(r"e([+-])", r"\g<1>0", text(separator=" ")),
    "Fortran, full fields": text(separator="", form="{:23.16E}"),
    "Fortran complex": complex_text("({:.16E}, {:.16E})", " "),
    "NumPy complex": complex_text("({:.16e}{:+.16e}j)", " "),
    "MATLAB complex": complex_text("{:.16f}{:+.16f}i", ","),
    "MATLAB complex, tabs": complex_text("{:.16f}{:+.16f}i", "\t"),
    "Julia complex": complex_text("{:.16f} + {:.16f}im", "\t").replace("+ -", "- "),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_maps(read, form):
    maps = read(FORMS[form])
    np.testing.assert_allclose(maps.array[0], MAPS[1:], rtol=0, atol=1e-14)
    assert (maps.grid.dt, maps.grid.t0) == (pytest.approx(0.1, rel=1e-14), 0)


FAULTS = {
    "line 1 is labelled t = 0, .* identity": text(table(MAPS[1:])),
    r"row for t = 0\.3 is missing.* line 4": text(np.delete(TABLE, 3, axis=0)),
    r"row for t = 0\.1 is missing.* line 1": text(TABLE[2:]),
    r"row for t = 0\.2 is missing.* line 3": text(TABLE[[0, 1, 3]], form="{:.9g}"),
    "line 5 does not come after that of line 4": text(TABLE[[0, 1, 2, 3, 3, 4]]),
    "not evenly spaced: line 4": edited(4, lambda line: "0.33" + line[line.index(",") :]),
    "line 7 has 9 columns": edited(7, lambda line: ",".join(line.split(",")[:9])),
    "line 2, column 2 is empty": edited(2, lambda line: re.sub(",[^,]*", ",", line, count=1)),
    "line 2, column 1 holds 'NaN'": edited(2, lambda line: "NaN" + line[line.index(",") :]),
    "line 3, column 1 holds '#DIV/0!'": edited(3, lambda s: "#DIV/0!" + s[s.index(",") :]),
    r"line 3, column 1 holds '\*\*\*'": edited(3, lambda s: "***" + s[s.index(",") :]),
    "'1,000' at line 2 may have a thousands": text(
        [[f'"{1000 * k:,}"', *row[1:]] for k, row in enumerate(TABLE)], form="{}"
    ),
    "rows have 32 columns": text(TABLE[:, :-1]),
    "rows have 17 columns": text(TABLE[:, BLOCKS[:17]]),
    "rows have 9 columns": text(TABLE[:, :9]),
    "only the identity": text(TABLE[:1]),
    "no table of numbers": ",".join(NAMES),
    "is empty": "",
    "binary": bytes(range(256)),
    "column by column": text(table(MAPS.swapaxes(1, 2))),
    "no times.*`dt`": text(TABLE[:, 1:]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault_is_named(read, message):
    with pytest.raises(tj.TTMError, match=rf"maps\.txt: .*{message}"):
        read(FAULTS[message])


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    "dt, form, error",
    [
        (np.pi / 5, "{:.17g}", 0),
        (np.pi / 5, "{:.3f}", 5e-4 / 40),
        (np.pi / 5, "{:.4g}", 5e-3 / 40),
        (1e-9 / 3, "{:.3e}", 5e-12 / 40),
        (0.125, "{:.2f}", 0),
        (41.341373, "{:.0f}", 0.5 / 40),
    ],
)
def test_rounded_times_give_the_step(read, dt, form, error, first):
    """The step is at least as exact as the last time, over the number of steps."""
    rows = [[form.format(row[0]), *row[1:]] for row in table(channel(length=40), dt)[first:]]
    assert abs(read(text(rows, form="{}")).grid.dt - dt) <= 2 * error
    assert read(text(rows, form="{}"), dt=dt).grid.dt == dt
    with pytest.raises(tj.TTMError, match="missing.*line 21"):
        read(text(rows[:20] + rows[21:], form="{}"))


def test_times_summed_in_single_precision(read):
    rows = table(channel(length=40))
    rows[1:, 0] = np.cumsum(np.full(40, 0.1, np.float32))
    assert read(text(rows)).grid.dt == 0.1


def test_coarse_times_need_the_step(read):
    content = text([[f"{row[0]:.2f}", *row[1:]] for row in table(MAPS, 0.024)], form="{}")
    with pytest.raises(tj.TTMError, match="pass `dt`"):
        read(content)
    assert read(content, dt=0.024).grid.dt == 0.024


def test_a_later_start(read):
    rows = TABLE + 5 * np.eye(33)[0]
    assert read(text(rows)).grid.t0 == 5
    with pytest.raises(tj.TTMError, match="t0"):
        read(text(rows[1:]))
    maps = read(text(rows[1:]), grid=tj.Grid(0.1, t0=5.0))
    np.testing.assert_allclose(maps.array[0], MAPS[1:], atol=1e-14)


def test_conventions_are_the_callers(read):
    with pytest.raises(tj.TTMError, match="`stacking`"):
        read(text(), stacking=None)
    with pytest.raises(tj.TTMError, match=r"`dt` is 0\.2.*0\.1 apart"):
        read(text(), dt=0.2)
    by_columns = table(MAPS.swapaxes(1, 2))
    names = ["t", *(f"{p}L{i}{j}" for j in range(1, 5) for i in range(1, 5) for p in ("Re", "Im"))]
    for maps in (
        read(text(table(row_stacked(MAPS))), stacking="row"),
        read(text(by_columns), order="column"),
        read(text(by_columns, names=names)),
        read(text(TABLE[:, 1:]), dt=0.1),
    ):
        np.testing.assert_allclose(maps.array[0], MAPS[1:], atol=1e-14)


def test_a_noisy_qutrit_loads_as_it_is(read):
    rng = np.random.default_rng(1)
    generator = plain.liouvillian(plain.random_hermitian(rng, 3), [plain.random_matrix(rng, 3)])
    expected = channel(generator=generator)
    noisy = expected + 1e-5 * rng.normal(size=expected.shape)
    maps = read(text(table(noisy), " ", "{:.6f}"))
    np.testing.assert_allclose(maps.array[0], expected[1:], rtol=0, atol=5e-5)


def test_text_over_the_limit_is_not_read(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(2**27 + 1)
    with pytest.raises(tj.TTMError, match="size limit.*max_bytes"):
        tj.read_maps(tmp_path / "large.csv", stacking="row")
