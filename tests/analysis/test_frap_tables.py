import numpy as np
import openpyxl
import pytest

from ppmpy.analysis.frap import rows as row_reader
from ppmpy.analysis.frap.columns import Layout, read_recordings
from ppmpy.analysis.frap.recovery import Recording, normalise
from ppmpy.runtime.errors import InputError

TIMES, FRAMES = np.arange(20) * 0.25, np.arange(1, 21)
CURVE = np.r_[np.ones(4), 0.9 - 0.6 * np.exp(-np.arange(16) / 4)]
FADING = 0.99 ** np.arange(20)
COLUMNS = {
    "time": TIMES,
    "spot": 100.5 + 2000 * CURVE * FADING,
    "cell": 100.5 + 1500 * FADING,
    "dark": 100.5 + 0 * TIMES,
}


def text(header="Time [s],ROI1,ROI2,ROI3", order="time spot cell dark", form="{:.4f}", separator=",", **more):
    columns = [(COLUMNS | more)[name] for name in order.split()]
    lines = [separator.join(map(form.format, row)) for row in zip(*columns, strict=True)]
    return "\n".join([header.replace(",", separator), *lines]).lstrip("\n") + "\n"


def german(content):
    return content.translate(str.maketrans(".,", ",."))


def turned(content):
    return "\n".join(map(",".join, zip(*(line.split(",") for line in content.splitlines()), strict=True)))


def with_line(number, line):
    lines = text().splitlines()
    lines[number - 1] = line
    return "\n".join(lines)


@pytest.fixture
def read(tmp_path):
    def read(content, **layout):
        path = tmp_path / "table.csv"
        if content is not None:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return [normalise(recording) for recording in read_recordings(path, Layout(**layout))]

    return read


def assert_clean(recovery):
    assert recovery.before == 4
    np.testing.assert_allclose(recovery.times, TIMES - 1, atol=1e-9)
    np.testing.assert_allclose(recovery.values, CURVE, atol=1e-5)


VARIANTS = {
    "clean": text(),
    "bom and crlf": text().replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": text().replace("\n", "\r"),
    "utf-16 tabs": text(separator="\t").encode("utf-16"),
    "utf-16 unmarked": text().encode("utf-16-be"),
    "code page": text("Zeit [µs],ROI1,ROI2,ROI3", time=1e6 * TIMES).encode("cp1252"),
    "decimal commas": german(text(separator=";")),
    "german thousands": german(text(separator=";", form="{:,.3f}")),
    "quoted thousands": text(form='"{:,.3f}"'),
    "quoted decimal commas": text(form='"{:.3f}"').replace(".", ","),
    "spaces": text(form="{:12.4f}", separator=" "),
    "numpy": text("# time_s,roi,ref,bg", form="{:.18e}", separator=" "),
    "titles": "sep=,\nCell 3, 37 C\nPixel,0.1,0.1\n\n" + text(),
    "empty rows": text().replace("\n", "\n,,,\n\n"),
    "units row": text("Time,A,B,C\nms,a.u.,a.u.,a.u.", time=1e3 * TIMES),
    "minutes": text("t (min),A,B,C", form="{:.12f}", time=TIMES / 60),
    "clock": text("Time,A,B,C").strip().replace("\n", "\n00:0"),
    "no header": text(""),
    "any order": text("A,B,Time (s),C", "dark cell time spot"),
    "frames and times": text("Time,Time [s],A,B,C", "n time spot cell dark", n=FRAMES) + "\0",
    "areas": text(
        " ,t [s],Area1,Mean1,Mean2,Mean3", "n time area spot cell dark", n=FRAMES, area=50 + 0 * TIMES
    ),
    "summary": text() + "Mean,1,2,3\nSD,1,2,3\nexported by the microscope\n",
    "a long row in the title": "Corners,1,2,3,4,5,6,7,8\n" + text(),
    "series in rows": turned(text()),
    "series in rows, untitled": "FRAP of cell 3\n" + turned(text("")),
    "series in rows, german": german(turned(text()).replace(",", ";")),
    "hours and minutes": text("Time [h:min],A,B,C", form="{:.12f}", time=TIMES / 60)
    .strip()
    .replace("\n", "\n0:0"),
    "errors": text("t [s],Mean,Error", "time y e", form="{:.8f}", y=CURVE, e=0.02 + 0 * TIMES),
    "zen blue": text(
        'Time::Relative Time!!R,R1_Area!!R,Channel1_R1_IntensityMean::GFP!!R,FocusPosition!!R\n"s",,,',
        "time area y focus",
        area=2 + 0 * TIMES,
        y=900 * CURVE,
        focus=7000 + TIMES // 1,
    ),
    "two columns": text("time,intensity", "time y", form="{:.8f}", y=50 * CURVE),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_read_like_the_clean_table(read, name):
    (recovery,) = read(VARIANTS[name])
    assert_clean(recovery)


def test_workbooks(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the experiment"])
    for title in ("cell 1", "cell 2"):
        sheet = book.create_sheet(title)
        for row in [["FRAP"], [], ["Time [s]", "A", "B", "C"], *np.array([*COLUMNS.values()]).T.tolist()]:
            sheet.append([None, *row])
        book.save(tmp_path / "table.csv")
        if title == "cell 1":
            assert_clean(read(None)[0])
    assert_clean(read(None, sheet="cell 2")[0])
    with pytest.raises(InputError, match="--sheet"):
        read(None)


def test_times_from_an_interval_or_a_second_file(read, tmp_path):
    table = text(" ,Mean(a),Mean(b),Mean(Background),Mean(Reference)", "n spot spot dark cell", n=FRAMES)
    with pytest.raises(InputError, match="--interval"):
        read(table)
    first, second = read(table, interval=0.25)
    assert_clean(first)
    assert "Mean(b)" in second.name
    (tmp_path / "times.txt").write_text(text("", "time"))
    assert_clean(read(table, times=tmp_path / "times.txt")[0])
    (tmp_path / "table.timestamps.csv").write_text(text(" ,Time(ms)", "n time", n=FRAMES, time=1e3 * TIMES))
    assert_clean(read(table)[0])


def test_flags_settle_what_is_not_clear(read):
    table = text("Time [s],A,B,C,D", "time spot other cell dark", other=COLUMNS["spot"] / 1.1)
    with pytest.raises(InputError, match="--bleached"):
        read(table)
    assert_clean(read(table, bleached=("a",), reference="4", background="D")[0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_line(3, "0.25,12O0,1600,100"), "line 3: '12O0' in column 2 'ROI1' is not a number"),
        (
            "t [s],A,B\n0,5-,3-\n1,5-,3-\n2,5-,3-\n" + "".join(f"{t},{t},3\n" for t in range(3, 30)),
            "line 2: '5-'",
        ),
        (with_line(2, "about 0,2100,1600,100"), "line 2: 'about 0'"),
        (with_line(9, "#DIV/0!,1200,1600,100"), "line 9"),
        (with_line(9, "1.75,1,200.5,1600,100"), "line 9 has 5 cells"),
        (with_line(9, "1.0,1200,1600,100"), "line 9: the time 1 is not later"),
        (with_line(9, '1.75,"1200,5",1600,100'), "mixes decimal marks"),
        (text().replace(".", ","), "4 names for 8 columns"),
        (text("t [ms];y", "time y", "{:,.0f}", ";", time=4e3 * TIMES + 1e3, y=9e3 * CURVE), "--decimal"),
        (text("Time,A,B,C").strip().replace("\n", "\nat "), "bare numbers"),
        (text("Time [d],A,B,C"), "--time-unit"),
        (text("Time,A,B,C", time=FRAMES), "counts frames"),
        (text("t [s],y", "time cell"), "no bleach"),
        ("\n".join(text().splitlines()[:9]), "needs 5"),
        ("", "no columns of numbers"),
        (b"\xd0\xcf\x11\xe0\xa1", "save it as .xlsx"),
        (b"PK\x03\x04 cut short", "truncated"),
        (b"II*\x00\x08\x00\x00\x00" + bytes(range(256)), "not a table"),
        (b"ZISRAWFILE" + bytes(6) + b"\1\0" * 400 + b"\0\xd8\1\0", "not a table"),
        (b"\xda\xce\xbe\x0a" + b"\x34\x4e" * 20 + b"\x80\x00" * 400, "not a table"),
        (b"NRRD0004\nsizes: 8 8\n\n" + bytes(range(1, 65)), "not a table"),
        (b"PK\x03\x04" + b"PK\x05\x06" + bytes(18), "not a table"),
        (None, "does not exist"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_tables_name_their_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_large_movie_is_not_a_large_table(read, monkeypatch):
    monkeypatch.setattr("ppmpy.analysis.frap.rows.MAX_TABLE_BYTES", 100)
    with pytest.raises(InputError, match="not a table"):
        read(b"II*\x00" + bytes(range(256)))


@pytest.mark.parametrize("limit", ["MAX_TABLE_BYTES", "MAX_CELLS"])
def test_size_limits(read, monkeypatch, limit):
    monkeypatch.setattr(row_reader, limit, 50)
    with pytest.raises(InputError, match="limit"):
        read(text())


@pytest.mark.parametrize("during", [[np.nan], [0.7], [0.75, 0.5], [3.0, 3.0], [3.0, 0.6]])
def test_frames_taken_during_the_bleach_are_left_out(during):
    values = np.r_[CURVE[:4], during, CURVE[4:]]
    recovery = normalise(Recording("a", np.arange(len(values)), values))
    assert recovery.before == 4
    np.testing.assert_allclose(recovery.values, CURVE)
    assert recovery.bleach_time == 4 + len(during)


def test_the_time_of_the_bleach():
    def first_time(times, **options):
        return normalise(Recording("a", times, CURVE), **options).times[4]

    assert first_time(TIMES) == 0
    assert first_time(TIMES - 0.9) == pytest.approx(0.1)
    assert first_time(TIMES, bleach_time=0.8) == pytest.approx(0.2)
    for wrong in (0.3, 2.0):
        with pytest.raises(InputError, match=r"between 0\.75 and 1 s"):
            first_time(TIMES, bleach_time=wrong)


@pytest.mark.parametrize(
    ("name", "before", "after", "columns"),
    [
        ("leica_cdt2_noUV.csv", 50, 400, [["Axis [s]", "ROI1", "ROI2", "ROI3"]]),
        ("zeiss_style_mig1.txt", 10, 50, [["Time [s]", "Region 1", "Region 2", "Region 3"]]),
        (
            "imagej_gfp_results.csv",
            3,
            204,
            [["timestamps", f"cell_{i}", "Reference", "Background"] for i in (0, 1)],
        ),
    ],
)
def test_real_exports(data, name, before, after, columns):
    for recording, expected in zip(read_recordings(data / "frap" / name, Layout()), columns, strict=True):
        recovery = normalise(recording)
        assert (recovery.before, len(recovery.times)) == (before, before + after)
        assert all(word in found for word, found in zip(expected, recovery.columns.values(), strict=True))
        assert not recovery.warnings


def test_minutes_and_seconds_without_a_unit_are_said_to_be_a_guess(read):
    (recovery,) = read(text("Time,A,B,C").strip().replace("\n", "\n00:0"))
    assert "minutes:seconds" in recovery.warnings[0]


def test_frames_within_a_known_duration_are_left_out():
    during = 0.3 + 0.7 * np.exp(-np.arange(1, 12) / 2)
    values = np.r_[CURVE[:4], during, CURVE[4:]]
    recovery = normalise(Recording("a", np.arange(len(values)), values), duration=11.5)
    np.testing.assert_allclose(recovery.values, CURVE)
    np.testing.assert_allclose(normalise(Recording("a", TIMES, CURVE), duration=2).values, CURVE)


def test_a_clock_that_starts_with_a_long_bleach():
    recovery = normalise(Recording("a", np.r_[TIMES[:4] - 1, TIMES[4:] + 1], CURVE), duration=2)
    assert (recovery.times[4], recovery.bleach_time) == (0, 2)
