"""Each known format, in the variants that its sources show. The values are invented."""

import datetime as dt
import json

import openpyxl
import pytest

from tests.support.inspecting import bare_deployment, readings

START = dt.datetime(2026, 4, 8, 22)
RECORDS = [(START + dt.timedelta(hours=k), 14.125 + k) for k in range(4)]
IDS = "P4", "20024354", "94201111", "US-Xy1", "Alder Creek", "z6-901", "901", "0", "1", "2", "5"
HOBO = '"Temp, °C (LGR S/N: 20024354, SEN S/N: 20024354, LBL: soil)"'
DAVIS = ("Temp", "Hi", "Low", "Out", "", "In Air"), ("Out", "Temp", "Temp", "Hum", "Bar", "Density")


def lines(head, row, hours=0):
    """`hours` is the offset of the clock that it is written by."""
    shift = dt.timedelta(hours=hours)
    return head + "".join(row(t + shift, v, k) + "\n" for k, (t, v) in enumerate(RECORDS))


def comma(value):
    return str(value).replace(".", ",")


def hoboware(when, hours=2):
    return lines(
        f'"Plot Title: 152"\n"#","Date Time, GMT+0{hours}:00",{HOBO},"End Of File"\n',
        lambda t, v, k: f"{k + 1},{when(t)},{v}" + "," * (k % 2),
        hours,
    )


def influx(header, row):
    return lines(f"#group,false,false\n#datatype,string,long\n,result,table,{header}\n", row) + "\n"


# The file's name, its text, the value's name, and the sensor.
CASES = {
    "HOBOware, year first": (
        "a.csv",
        hoboware(lambda t: f"{t:%y.%m.%d %T}", 1),
        "Temp",
        "20024354",
    ),
    "HOBOware, with a sensor that did not answer": (
        "a.csv",
        hoboware(lambda t: f"{t:%F %T}") + "5,2026-04-09 04:00:00,-888.888\n",
        "Temp",
        "20024354",
    ),
    "HOBOware, by its label": (
        "a.csv",
        hoboware(lambda t: f"{t:%m/%d/%y %I:%M:%S %p}", 1),
        "soil",
        "20024354",
    ),
    "HOBOware, Chinese": (
        "a.csv",
        hoboware(lambda t: f"{t:%m/%d/%y} {'上下'[t.hour > 11]}午{t:%I}时{t:%M}分{t:%S}秒", 1),
        "Temp",
        "20024354",
    ),
    "HOBOware, Spanish": (
        "a.csv",
        hoboware(lambda t: f"{t:%m/%d/%y %I:%M:%S} {'ap'[t.hour > 11]}. m.", 1).replace(
            "Date Time", "Fecha Tiempo"
        ),
        "Temp",
        "20024354",
    ),
    "HOBOware, from HOBOmobile": (
        "a.csv",
        lines(
            'Serial Number:20024354 --\n\nDate Time - GMT +05:00,"Temp, (*C)","RH, (%)",EOF,\n',
            lambda t, v, k: f"{t:%F %T},{v},85.10, ,",
            5,
        ),
        "Temp",
        "20024354",
    ),
    "HOBOconnect, with events below": (
        "P4 2026-04-09 16_11_07 EDT.csv",
        lines(
            "\ufeff#,Date-Time (EDT),Ch: 1 - Temperature   (°C ),Ch: 2 - RH (%)\n",
            lambda t, v, k: f"{k + 1},{t:%F %T},{v},80",
            -4,
        )
        + "\n#,Date-Time (EDT),Host Connected,End of File\n1,2026-04-09 09:00:00,1,\n",
        "Temperature",
        "P4",
    ),
    "Campbell TOA5": (
        "CR1000_Table1.dat",
        lines(
            '"TOA5","P4","CR1000","1031","CR1000.Std.2","CPU:a.CR1","5","Table1"\n'
            '"TIMESTAMP","RECORD","TS(1)","TS(2)"\n"TS","RN","Deg C","Deg C"\n"","","Avg","Avg"\n'
            '"2026-04-08 20:00:00",0,1,"NAN"\n"2026-04-08 21:00:00",0,1,-7999\n',
            lambda t, v, k: f'"{t:%F %T}",{k},3,{v}',
        ),
        "TS(2)",
        "P4",
    ),
    "Campbell mixed array": (
        "P4.dat",
        lines("", lambda t, v, k: f"101,2026,{98 + (k > 2)},{100 * (22, 23, 24, 1)[k]},{v},.5"),
        "5",
        "P4",
    ),
    "METER, as CSV": (
        "export.csv",
        lines(
            "z6-901,Port1,Port2\n# Records: 4,TEROS 12,TEROS 12\n"
            "Timestamps, m3/m3 Water Content, degree_C Soil Temperature\n",
            lambda t, v, k: f"{t:%m/%d/%Y %I:%M:%S %p},0.3,{v}",
        ),
        "Soil Temperature",
        "z6-901",
    ),
    "TOMST, with bare dates at midnight": (
        "data_94201111_2026_05_01_0.csv",
        lines(
            "58;08.04.2026 21:00:00;4;-200;-200;-200;65336;204;0;\n",
            lambda t, v, k: f"{k};{t:%d.%m.%Y %T};4;{comma(v)};-200;-200;65336;204;0;",
        ).replace(" 00:00:00", ""),
        "T1",
        "94201111",
    ),
    "iButton, with commas everywhere": (
        "P4.csv",
        lines(
            "1-Wire/iButton Part Number: DS1921G-F5\n"
            "Mission Start:  Wed Apr 08 19:01:00 CEST 2026\n"
            "Sample Rate:  Every 5 minute(s)\n\nDate/Time,Unit,Value\n",
            lambda t, v, k: f"{t:%Y-%m-%d, %I:%M:%S}\u202f{t:%p},C,{comma(v)}",
            2,
        ),
        "Value",
        "P4",
    ),
    "Tinytag, whose channels are numbered like sensors": (
        "a.csv",
        lines(
            ",Time,1,2\nS/N,,20024354,20024354\nType,,TGP-4500,TGP-4500\nDescription,,Cave,Cave\n"
            "Property,,Temperature,Humidity\n",
            lambda t, v, k: f"{k + 1},{t:%F %T},{v} °C,80.1 %RH",
        ),
        "Temperature",
        "20024354",
    ),
    "Davis WeatherLink, with tabs": (
        "P4.txt",
        lines(
            "\t\t{}\nDate\tTime\t{}\n".format(*map("\t".join, DAVIS)),
            lambda t, v, k: (
                f"{t.month}/{t:%d/%y}\t{t:%I:%M}{'ap'[t.hour > 11]}\t1\t2\t---\t{v}\t3\t4"
            ),
        ),
        "Out Hum",
        "P4",
    ),
    "Davis WeatherLink, in fixed widths": (
        "P4.txt",
        lines(
            " " * 16
            + "".join(f"{w:>8}" for w in DAVIS[0])
            + "\n"
            + "  Date    Time  "
            + "".join(f"{w:>8}" for w in DAVIS[1])
            + f"\n{'-' * 64}\n",
            lambda t, v, k: (
                f"{t:%d/%m/%y   %H:%M}" + "".join(f"{x:>8}" for x in (1, 2, "---", 3, 4, v))
            ),
        ),
        "In Air Density",
        "P4",
    ),
    "Davis weatherlink.com": (
        "export.csv",
        lines(
            '"P4"\n"4/8/26 12:00 AM : 1 Week"\n\n"Date & Time","Inside Temp - °C","Temp - °C"\n',
            lambda t, v, k: f'"{t.month}/{t.day}/26 {t:%I:%M %p}","--","{v}"',
        ),
        "Temp",
        "P4",
    ),
    "ISMN": (
        "NET_NET_x_sm_0.050000_0.050000_Probe_1_20260101_20261231.stm",
        lines(
            "NET NET Alder_Creek 44.08829 27.96591 158.0 0.0000 0.0500 'Probe 1'\n",
            lambda t, v, k: f"{t:%Y/%m/%d %R} {v} D02,D03 M",
        ),
        "soil moisture",
        "Alder Creek",
    ),
    "ISMN (CEOP)": (
        "NET_NET_x_ts_0.000000_0.190000_Probe_20260101_20261231.stm",
        lines(
            "",
            lambda t, v, k: (
                f"{t:%Y/%m/%d %R %Y/%m/%d %R} N  N  P4  36.6 -97.4 322.0 0.00 0.19 {v} G M"
            ),
        ),
        "ts",
        "P4",
    ),
    "InfluxDB annotated CSV, with several schemas": (
        "query.csv",
        influx("_time,rssi,host", lambda t, v, k: f",,0,{t:%FT%T}Z,-70,P4")
        + influx(
            "_start,_time,_value,_field,_measurement,host",
            lambda t, v, k: f",,1,{START:%FT%T}Z,{t:%FT%T}Z,3,volts,barn,P4",
        )
        + influx(
            "_value,host,_field,_time", lambda t, v, k: f",,2,{v},P4,temp,{t:%FT%T}.000000000Z"
        ),
        "temp",
        "P4",
    ),
    "Home Assistant, with the quantity in the entity": (
        "history.csv",
        lines(
            "entity_id,state,last_changed\n"
            "sensor.p4_temperature,unavailable,2026-04-08T21:00:00.000Z\n",
            lambda t, v, k: (
                f"sensor.p4_temperature,{v},{t:%FT%T}.000Z\nsensor.p4_humidity,80,{t:%FT%T}.000Z"
            ),
        ),
        "temperature",
        "P4",
    ),
    "Home Assistant, with a numbered entity": (
        "history.csv",
        lines(
            "entity_id,state,last_changed\n",
            lambda t, v, k: (
                f"sensor.p4_temperature_2,{v},{t:%FT%T}Z\nsensor.shed_temperature_5,8,{t:%FT%T}Z"
            ),
        ),
        "temperature",
        "P4",
    ),
    "Home Assistant, by its state": (
        "history.csv",
        lines("entity_id,state,last_changed\n", lambda t, v, k: f"sensor.p4_damp,{v},{t:%FT%T}Z"),
        "state",
        "P4",
    ),
    "InfluxDB 1 CSV": (
        "query.csv",
        lines(
            "name,tags,time,mean\n",
            lambda t, v, k: (
                f'temp,"depth=5,host=2",{t.replace(tzinfo=dt.UTC).timestamp():.0f}000,{v}'
            ),
        ),
        "mean",
        "2",
    ),
    "AmeriFlux": (
        "AMF_BASE_HH_2-5.csv",
        lines(
            "# Site: US-Xy1,,,\n# Version: 2-5,,,\nTIMESTAMP_START,TIMESTAMP_END,TA,TS_1_1_1\n",
            lambda t, v, k: f"{t:%Y%m%d%H%M},{t + dt.timedelta(hours=1):%Y%m%d%H%M},-9999,{v}",
        ),
        "TS",
        "US-Xy1",
    ),
    "KNMI": (
        "result.txt",
        lines(
            "# STN      LON(east)   LAT(north)\n# 901:   5.146   51.859\n# T = Temperatuur\n"
            "# STN,YYYYMMDD,    H,   DD,    T\n#\n",
            lambda t, v, k: f"  901,{t - dt.timedelta(hours=1):%Y%m%d},{t.hour or 24:5},   10,{v}",
        ),
        "T",
        "901",
    ),
    "DWD, every ten minutes": (
        "produkt_zehn_min_tu_20260101_20261231_00901.txt",
        lines(
            "STATIONS_ID;MESS_DATUM;  QN;TT_10;eor\n",
            lambda t, v, k: f"     901;{t:%Y%m%d%H%M};  3; {v};eor",
        ),
        "TT_10",
        "901",
    ),
    "DWD, every minute": (
        "a.txt",
        lines(
            "STATIONS_ID;MESS_DATUM_BEGINN;MESS_DATUM_ENDE;RS_01;eor\n",
            lambda t, v, k: f"     901;{t:%Y%m%d%H%M};{t:%Y%m%d%H}01; {v};eor",
        ),
        "RS_01",
        "901",
    ),
    "USGS RDB": (
        "iv.txt",
        lines(
            "# a, b\nagency_cd\tsite_no\tdatetime\ttz_cd\t4_00010\t4_00010_cd\n"
            "5s\t15s\t20d\t6s\t14n\t10s\n",
            lambda t, v, k: f"USGS\t00901\t{t:%F %R}\tMST\t{v}\tP",
            -7,
        ),
        "4_00010",
        "901",
    ),
}


def expected(sensor):
    return [[sensor, f"{time:%FT%T}Z", value] for time, value in RECORDS]


@pytest.mark.parametrize("case", CASES)
def test_it_is_recognised_and_read(cli, tmp_path, case):
    name, text, value, sensor = CASES[case]
    (tmp_path / name).write_text(text, "utf-8", newline="\r\n")
    arguments = bare_deployment(tmp_path / "d", IDS), tmp_path / name, "--value", value
    assert readings(*arguments) == expected(sensor)
    report = json.loads(cli("inspect", *arguments, "--json").stdout)
    assert {log["format"] for log in report["logs"]} == {case.partition(",")[0]}


@pytest.mark.parametrize(
    "case", ["TOMST, with bare dates at midnight", "ISMN", "KNMI", "DWD, every ten minutes"]
)
def test_a_format_that_is_always_in_utc_is_so_whatever_other_logs_are_in(tmp_path, case):
    name, text, value, sensor = CASES[case]
    (tmp_path / name).write_text(text)
    folder = bare_deployment(tmp_path / "d", IDS, "2026-01-01T00:00:00+02:00")
    assert readings(
        folder, tmp_path / name, "--value", value, "--timezone", "Europe/Oslo"
    ) == expected(sensor)


def test_standard_time_has_no_summer_and_dwd_had_its_own_before_2000(tmp_path):
    folder, log = bare_deployment(tmp_path / "d", IDS), tmp_path / "log.csv"
    log.write_text(CASES["AmeriFlux"][1])
    assert (
        readings(folder, log, "--value", "TS", "--timezone", "America/Chicago")[0][1]
        == "2026-04-09T04:00:00Z"
    )
    for stamp, hour in (("1995061418", 18), ("199506141800", 17)):
        log.write_text(f"STATIONS_ID;MESS_DATUM;TT;eor\n901;{stamp};1.5;eor\n")
        assert readings(folder, log, "--value", "TT") == [["901", f"1995-06-14T{hour}:00:00Z", 1.5]]


def test_noaas_quality_codes_are_no_decimals(tmp_path):
    cells = ('"-0056,5","09999,1"', '"+9999,9","99999,9"')
    (log := tmp_path / "a.csv").write_text(
        '"STATION","DATE","QUALITY_CONTROL","TMP","SLP"\n'
        + "".join(f'"901","2026-04-08T0{k}:00:00","V020",{c}\n' for k, c in enumerate(cells))
    )
    folder = bare_deployment(tmp_path / "d", IDS, "2026-01-01T00:00:00+02:00")
    assert readings(folder, log, "--value", "TMP", "--truth", "SLP") == [
        ["901", "2026-04-08T00:00:00Z", -56, 9999]
    ]


def test_a_missions_zone_that_is_not_known_is_named(cli, tmp_path):
    name, text, value, _ = CASES["iButton, with commas everywhere"]
    (tmp_path / name).write_text(text.replace("CEST", "CLT"), "utf-8")
    arguments = bare_deployment(tmp_path / "d", IDS), tmp_path / name, "--value", value
    assert "The zone 'CLT' is unknown" in cli("inspect", *arguments).stdout


def test_meters_configurations_follow_one_another(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Device Name", "z6-901"])
    for number, (port, records) in enumerate([(1, RECORDS[:2]), (2, RECORDS[2:])], 1):
        sheet = book.create_sheet(f"Processed Data Config {number}")
        for row in (
            ("z6-901", f"Port {port}"),
            ("Records: 2", "5TE"),
            ("Timestamp", "°C Soil Temperature"),
            *records,
        ):
            sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    folder = bare_deployment(tmp_path / "d", IDS)
    assert readings(folder, tmp_path / "log.xlsx", "--value", "Soil Temperature") == expected(
        "z6-901"
    )
