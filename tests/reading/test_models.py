from datetime import datetime, timedelta

from support import load


def test_a_translated_pvsyst_8_export_with_decimal_commas(tmp_path):
    hours = [datetime(1990, 1, 1) + timedelta(hours=hour) for hour in range(8760)]
    rows = [
        f"{time:%d.%m.%y %H:%M};{'800,5' if time.hour == 12 else 0};-1,25;{'1234,5' if time.hour == 12 else 0}"
        for time in hours
    ]
    head = [
        "PVSYST V8.0.6",
        ";Datei;Dateidatum;Beschreibung",
        "Projekt;Süd.PRJ;05.02.25 10:12;Anlage Süd",
        "Simulationsdatum;;05.02.25 10:15",
        "",
        "Simulation:;Stundenwerte;von 01.01.90;bis 31.12.90",
        "",
        "Datum;GlobInc;T_Amb;E_Grid",
        " ;W/m²;°C;kW",
        "",
    ]
    text = "\r\n".join([*head, *rows, ""]).encode("cp1252")
    model = load(tmp_path, {"model.csv": text}, scada=[], model={"file": "model.csv"}).model
    assert model["time"].to_list() == hours
    assert model.select("poa", "t_ambient", "power").row(12) == (800.5, -1.25, 1234.5)
