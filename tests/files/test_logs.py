"""Logs as loggers, spreadsheets and people write them."""

from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from logs import EXPECTED, SECONDS, A, B, log, observations, readings, times

import pinnproj_fast as pp

TOA5 = (
    '"TOA5","CR1000","CR1000","1234","Std.32","CPU:rod.CR1","5","Table1"\n'
    '"TIMESTAMP","RECORD","Ts","A","B"\n"TS","RN","C","degC","degC"\n"","","Smp","Smp","Smp"'
)
LABVIEW = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2024/03/15\nTime\t14:05:00.5\n"
    "***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t61\t61\t\nDate\t2024/03/15\t2024/03/15\t\n"
    "Time\t14:05:00.5\t14:05:00.5\t\nY_Unit_Label\tVolts\tVolts\t\nX_Dimension\tTime\tTime\t\n"
    "X0\t0.0E+0\t0.0E+0\t\nDelta_X\t10.0\t10.0\t\n***End_of_Header***\t\t\t\nX_Value\tA\tB\tComment"
)
HOBO = (
    '"Plot Title: 7"\n"#","Date Time, GMT-05:00","A, °C (LGR S/N: 1)","B, °C (LGR S/N: 1)",'
    '"Coupler Attached (LGR S/N: 1)","End Of File (LGR S/N: 1)"'
)
USGS = "# Retrieved\n#\nagency_cd\tsite_no\tdatetime\ttz_cd\tA\tB\n5s\t15s\t20d\t6s\t14n\t14n"


def write(text):
    Path("log.csv").write_text(text, encoding="utf-8")


def write_times(cells, header="time"):
    write(f"{header},A,B\n" + "".join(f"{cell},1,2\n" for cell in cells))


@pytest.mark.parametrize("start", ["2024-03-15 14:05", "2023-12-31 23:55", "2024-06-20 12:55"])
@pytest.mark.parametrize(
    ("names", "form"),
    [
        ("timestamp", "%Y%m%d%H%M%S"),
        ("MESS_DATUM", "%y%m%d%H%M%S"),
        ("when", "%Y%m%dT%H%M%SZ"),
        ("time", "%Y%m%d_%H%M%S"),
        ("time", "%H%M%S"),
        ("Date,Time", "%Y%m%d,%H%M%S"),
        ("time", "%H:%M:%S"),
        ("time", "%I:%M:%S"),
        ("Time,AM/PM", "%I:%M:%S,%p"),
        ("Date,Time,", "%m/%d/%Y,%-I:%M:%S,%p"),
        ("Fecha,Hora", "%d/%m/%Y,%-H:%M:%S"),
        ("Uhrzeit,Datum", "%H:%M:%S,%d.%m.%y"),
        ("time_cst", "%-m/%-d/%y %-H:%M:%S"),
        ("time", "%Y-%m-%d %-H:%M:%S UTC"),
        ("time", "%Y-%m-%dT%H:%M:%S.000+05:30"),
        ("time", "%Y/%m/%d %H:%M:%S IST"),
        ("time", "%d-%b-%Y %H:%M:%S"),
        ("time", "%d-%b-%y %H:%M:%S"),
        ("time", "%d%b%Y %H:%M:%S"),
        ("time", '"%B %-d, %Y %I:%M:%S %p"'),
        ("time", "%a %b %e %H:%M:%S %Y"),
        ("time", '"%a, %d %b %Y %H:%M:%S GMT"'),
        ("日時", "%Y年%-m月%-d日 %H:%M:%S"),
        ("Year,Month,Day,Hour,Minute,Second", "%Y,%-m,%-d,%-H,%-M,%-S"),
        ("#YY,MM,DD,hh,mm,ss", "%Y,%m,%d,%H,%M,%S"),
        ("Year,DOY,Time", "%Y,%j,%H:%M:%S"),
    ],
)
def test_dates_and_clocks(names, form, start):
    log(f"{names},A,B", "{d:" + form + "},{a},{b}", start)
    assert readings() == EXPECTED


@pytest.mark.parametrize(
    ("header", "row", "below"),
    [
        (TOA5, '"{d}",{k},7.5,{a},{b}', ""),
        (LABVIEW, "{s}.000000\t{a}\t{b}", ""),
        (HOBO, "{k},{d:%m/%d/%y %I:%M:%S %p},{a},{b}", "62,03/15/24 02:15:03 PM,,,Logged,Logged"),
        (USGS, "USGS\t0164\t{d}\tEST\t{a}\t{b}", ""),
        ("station,time_cst,A,B", "north,{d},{a},{b}", ""),
        (",A,B", "{d},{a},{b}", ""),
        ("Date,A,B", "{serial:.8f},{a},{b}", ""),
        ("Seconds,A,B", "{s},{a},{b}", ""),
        ("Temps écoulé (s),A/°C,B/°C", "{s},{a},{b}", ""),
        ("t/s,A,B", "{s},{a},{b}", ""),
        ("Instant,A,B\nhh:mm:ss,°C,°C", "{d:%X},{a},{b}", ""),
        ("time,A,B", "{s} s,{a} °C,{b}°C", ""),
        ("timestamp,A,B", "1710511{s:03}000,{a},{b}", ""),
        ("time,Error,A,B", "{s},0,{a},{b}", ""),
        ("time,A,B,error", "{s},{a},{b},none", ""),
        ("time,A,B", "{s},{a},{b}", ",31.5,17\nMean,31.5,17\nEnd of the log"),
        ("Rod 7,,\nsensor,depth,offset\nA,1,0\nB,2,0\nC,3,0\n\ntime,A,B", "{s},{a},{b}", ""),
        ('time,"A\n(°C)","B\n(°C)",remark', '{s},{a},{b},"first\nsecond"', ""),
        ("Zeit,Fühler,Wert", "{d},A,{a}\n{d},B,{b}", ""),
        ("date time A B", " {d}   {a} \t{b} ", ""),
    ],
)
def test_layouts(header, row, below):
    log(header, row, below=below)
    assert readings() == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "clock", "sensor"),
    [
        ("cp1252", "Zeit", "Fühler"),
        ("cp1250", "Čas", "Głębokość"),
        ("cp1251", "Время", "Датчик"),
        ("cp1253", "Χρόνος", "Αισθητήρας"),
        ("gbk", "时间", "温度"),
        ("cp932", "時間", "温度"),
        ("utf-16-be", "Время", "Датчик"),
    ],
)
def test_names_are_found_in_any_code_page(encoding, clock, sensor):
    log(f"{clock};{sensor} 1;{sensor} 2", "{s};{a};{b}", encoding=encoding)
    assert readings(sensors={f"{sensor} 1": 0.25, f"{sensor} 2": 0.5}) == EXPECTED


@pytest.mark.parametrize(
    ("names", "form"),
    [
        ("Date,Heure", "{d:%d/%m/%Y,%Hh%M}"),
        ("Datum,Uhrzeit", "{d:%d.%m.%Y,%-H.%M}"),
        ("Data,Ora", "{d:%d/%m/%Y,%H.%M.%S}"),
        ("Data,Hora UTC", "{d:%Y/%m/%d,%H%M} UTC"),
        ("Date,Hour", "{d:%F},{hours}"),
        ("Year,DoY,Hour", "{d:%Y,%j},{hours}"),
        ("Day,Time", "{d:%j,%X}"),
        ("YYYYMMDD,HH,mm", "{d:%Y%m%d,%H,%M}"),
        ("UTC_DATE,UTC_TIME,LST_DATE,LST_TIME", "{d:%Y%m%d,%H%M},{local:%Y%m%d,%H%M}"),
        ("Time", "{d:%m/%d/%Y %X}:000"),
    ],
)
def test_quarter_hours_over_two_days(names, form):
    moments = pd.date_range("2024-03-15 11:45", periods=150, freq="15min")
    cells = (
        form.format(d=d, hours=d.hour + d.minute / 60, local=d - timedelta(hours=7))
        for d in moments
    )
    write_times(cells, names)
    assert times() == [*range(0, 150 * 900, 900)]


def test_parts_of_a_time_are_added():
    write_times(["0,58", "0,59.5", "1,1"], "min,sec")
    assert times() == [0, 1.5, 3]
    write_times(["2024-03-15 11:45:00,750", "2024-03-15 11:45:01,0"], "Time,msec")
    assert times() == [0, 0.25]


def test_the_first_column_can_be_named():
    log("when,A,B", "{s},+ {a},{b}")
    assert readings(columns={"t": "when"}) == EXPECTED


def test_months_in_other_languages():
    write_times(
        ["28. Februar 2023 23:00", "1. März 2023 0:00", "01-mrt-2023 01:00", "1 mars 2023 2:00"]
    )
    assert times() == [0, 3600, 7200, 10800]


def test_columns_by_position():
    log("when,Temp (C),Temp (C)", "{s},{a},{b}")
    with pytest.raises(pp.InputError, match=r"(?s)column 2.*position.*no column for t.*--t-key"):
        readings(sensors={"Temp (C)": 0.25})
    assert readings(sensors={2: 0.25, "3": 0.5}, columns={"t": 1}) == EXPECTED
    log("", "{a},{s},{b}")
    assert readings(sensors={1: 0.25, 3: 0.5}, columns={"t": "2"}) == EXPECTED
    log("time,3,2", "{s},{a},{b}")  # A name comes before a position.
    assert readings(sensors={3: 0.25, 2: 0.5}) == EXPECTED


def test_a_hash_starts_a_name_or_a_comment():
    log("sensor,t,T", "#1,{s},{a}\n#2,{s},{b}")
    assert readings(sensors={"#1": 0.25, "#2": 0.5}) == EXPECTED
    log("n,t,A,B", "{k},{s},{a},{b}", below="#61,610,1,1")
    assert readings() == EXPECTED
    assert "In line 63, a comment" in observations().notes[0]


def test_an_inch_mark_stays_in_its_name():
    log('t,"depth 6""","depth 6"', "{s},{a},{b}")
    assert readings(sensors={'depth 6"': 0.25, "depth 6": 0.5}) == EXPECTED


def test_the_date_may_stand_only_in_each_day_s_first_row():
    write_times(["14.03.2024,23:00", ",23:30", "15.03.2024,00:00", ",00:30"], "Date,Time")
    assert times() == [0, 1800, 3600, 5400]


def test_the_order_of_a_date():
    days = ["10/2/14 12:00", "10/3/14 12:00"]
    write_times(days)
    with pytest.raises(pp.InputError, match=r"line 3.*more than one way.*--dates"):
        times()
    spans = [times(dates=f"{first}-first")[1] / 86_400 for first in ("month", "day", "year")]
    assert spans == [1, 28, 28]
    write_times([*days, "10/13/14 12:00"])
    assert times() == [0, 86_400, 11 * 86_400]
    with pytest.raises(pp.InputError, match=r"line 4.*no date under --dates day-first"):
        times(dates="day-first")
    assert {*times(count=2)} < {*times()}  # The rows that are left out still settle the order.
    write_times(["24/03/15", "24/03/16"])
    with pytest.raises(pp.InputError, match="year-first"):
        times()
    write_times(["01/02/2024 10:00", "01/02/2024 11:00"])  # Either order gives the same seconds.
    assert times() == [0, 3600]


@pytest.mark.parametrize("step", ["10s", "15min", "1h"])
@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Paris", "2024-03-31 00:00"),
        ("Europe/Paris", "2024-10-26 23:00"),
        ("America/Chicago", "2023-03-12 06:00"),
        ("America/Chicago", "2023-11-05 04:00"),
    ],
)
def test_daylight_saving(zone, start, step):
    moments = pd.date_range(start, pd.Timestamp(start) + timedelta(hours=6), freq=step, tz="UTC")
    local, seconds = moments.tz_convert(zone), [*(moments - moments[0]).total_seconds()]
    frame = pd.DataFrame({"A": 1.0, "B": 2.0}, local.tz_localize(None).rename("time"))
    for source in (frame, "log.csv"):
        frame[::-1].to_csv("log.csv")
        with pytest.raises(pp.InputError, match=r"daylight saving.*--timezone"):
            times(source)
        assert times(source, timezone=zone) == seconds
    for form in ("%d.%m.%Y %X %Z", "%Y-%m-%d %X GMT%z"):
        write_times(local.strftime(form))
        assert times(dates="day-first") == seconds


def test_a_gap_of_an_hour_is_a_gap_on_other_nights():
    write_times([f"2024-03-20 {hour}:00" for hour in (0, 1, 3, 4, 5)])
    assert times()[-1] == 5 * 3600


def test_a_clock_of_two_parts():
    write_times(["00:00", "00:30", "01:00"])
    with pytest.raises(pp.InputError, match="--clock mm:ss"):
        times()
    assert (times(clock="mm:ss"), times(clock="hh:mm")) == ([0, 30, 60], [0, 1800, 3600])
    write_times(["23:30", "00:00", "00:30"])
    assert times() == [0, 1800, 3600]
    write_times(["59:59.5", "00:00.0", "00:00.5"])
    assert times() == [0, 0.5, 1]


def test_numbers_that_only_resemble_a_clock_stay():
    for seconds in ([0, 10, 20, 30, 40, 50, 100, 150, 200], [10_000, 20_000, 30_000, 40_000]):
        write_times(seconds)
        assert times() == seconds


@pytest.mark.parametrize(
    "code",
    [
        "-9999",
        "-999.9",
        "9999",
        "-6999",
        "3276.7",
        "9.9E+37",
        "OPEN",
        "NAN",
        "+Over",
        "---",
        "#DIV/0!",
    ],
)
def test_codes_for_a_missing_reading(code):
    log("time,A,B", "{s},{a},{b}", below=f"610,{code},{code}\n620,{code},{code}")
    assert readings() == EXPECTED


def test_doubtful_codes_are_settled_by_the_option():
    log("time,A,B", "{s},{a},{s}", below="610,1,-127\n620,warm,-9999")
    with pytest.raises(pp.InputError, match=r"(?s)'warm'.*--missing.*-127.*--missing none"):
        readings()
    assert len(readings(missing=["warm", -127])) == 123
    assert len(readings(missing=["warm", -9999, "none"])) == 124
    write("time,A,B\n0,-999,9999\n1,-1200,9000\n2,700,12000\n")
    assert len(readings()) == 6


def test_an_empty_sensor_is_noted():
    log("time,A,B", "{s},{a},")
    assert observations().notes == ("B has no values.",)


def test_the_limit_counts_readings():
    sensors = {f"S{k}": k / 100 for k in range(100)}
    columns = {"t": np.repeat(np.arange(2001), 100), "sensor": [*sensors] * 2001, "T": 1.5}
    assert observations(columns, sensors).count == 200_100


def test_all_faults_are_named_at_once():
    write("time,A,C\n01/02/2024,10³,1\n02/02/2024,1\n03/02/2024,x,1\n04/02/2024,1,1\n")
    with pytest.raises(pp.InputError) as error:
        readings()
    for words in ("Line 3 does not hold", "no 'B'", "'10^3', 'x'", "--dates"):
        assert words in str(error.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,A,B\n0,1 V,1\n1,2 V,1\n2,900 mV,1\n", "line 4, A is '900 mV'"),
        ("t,A,B\n0,1,1\n1,2O.5,1\n2,1,1\n", "line 3, A is '2O.5'"),
        ('t,A,B,note\n0,1,1,"\n1,1,1,\n2,1,1,"\n', "quote opens near line 2"),
        ("t,A,B\n0,1,2\nt,B,A\n1,2,1\n", "Line 3 is a header"),
        (
            "Date,Uhrzeit,A,B\n2024-03-01,früh,1,1\n2024-03-01,spät,1,1\n",
            "Uhrzeit cannot be joined",
        ),
        (
            "time,A,B\n"
            + "".join(f"24031511{k:02},1,1\n" for k in range(35, 60))
            + "2403151200,1,1",
            "jumps",
        ),
        ("t,A,B\n5,1,1\n5,1,1\n", "All its readings are at t = 5"),
        ("t,A,B\n0,1,2\nnoon,1,2\n1,2,1\n", "line 3, t is 'noon'"),
        ("station,t,A,B\nN,0,1,2\nS,0,1,2\n", "station has N, S"),
        ("date,time,A,B\n2024-03-01,86000,1,1\n2024-03-02,400,1,1\n", "line 3.*starts again"),
        (
            "time,sensor,T\n01:00:00,A,1\n12:00:00,A,1\n23:00:00,A,1\n01:00:00,B,1\n",
            "Give the dates",
        ),
        ("time,A,B\n2024-03-01 14h05,1,1\n2024-03-01 14h06,1,1\n", "which is no date"),
        ("time,A,B\n2024-03-01 12:59,1,1\n2024-03-01 1:00,1,1\n", "no AM or PM"),
        ("time,A,B\n2024-02-28,1,1\n2024-02-30,1,1\n", "line 3.*no date"),
        ("t," + ",".join(f"c{k}" for k in range(1000)) + "\n" + "1," * 1000 + "1", "1,001 columns"),
    ],
    ids=range(15),
)
def test_refusals(text, message):
    write(text)
    with pytest.raises(pp.InputError, match=message):
        readings()


def test_a_log_past_the_limit_needs_a_count():
    write("t,A,B\n" + "1,2,3\n0,2,3\n" * 501_000)
    with pytest.raises(pp.InputError, match=r"limit is 1,000,000.*--count"):
        readings()
    assert observations(count=100).count == 200


@pytest.mark.parametrize(
    "stamp",
    [
        float,
        lambda s: datetime(2024, 3, 15, 23, 55) + timedelta(seconds=s),
        lambda s: time(14, int(s // 60), int(s % 60)),
        lambda s: timedelta(seconds=s),
    ],
)
def test_a_workbook(stamp):
    book = openpyxl.Workbook()
    book.active.append(["Measured on the rod", 7])
    sheet = book.create_sheet("Run 1")
    for row in (["Rod"], [], [None, "time", "A", "B"]):
        sheet.append(row)
    for s, a, b in zip(SECONDS, A, B, strict=True):
        sheet.append([None, stamp(s), a, b])
    book.save("log.csv")
    assert readings() == EXPECTED
    book.copy_worksheet(sheet)
    book.save("log.csv")
    with pytest.raises(pp.InputError, match=r"Run 1, Run 1 Copy.*--sheet"):
        readings()
    assert readings(sheet="Run 1") == EXPECTED
    Path("log.csv").write_bytes(Path("log.csv").read_bytes()[:-300])
    with pytest.raises(pp.InputError, match="truncated"):
        readings()
