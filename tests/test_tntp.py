import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgames as tg
from torchgames.games.routing import roads, tntp
from training import routing
from training.cli import main

HEADER = "~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\tlink_type\t;\n"
NETWORK = f"""<NUMBER OF ZONES> 2
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4\t
<END OF METADATA>

{HEADER}\t1\t3\t9999\t0\t0\t0\t0\t0\t0\t3\t;
\t3\t4\t2\t2\t1\t1\t2\t0\t0\t1\t;
\t3\t4\t0\t10\t5\t0\t0\t0\t0\t1\t;
\t4\t2\t9999\t0\t0\t0\t0\t0\t7\t3\t;
"""
TRIPS = "<TOTAL OD FLOW> 10.0\n<END OF METADATA>\n\nOrigin \t1\n  1 : 0.0;  2 :   10.0; \n\nOrigin 2\n"
FLOWS = "From \tTo \tVolume \tCost \n1 \t3 \t10 \t0\n3 \t4 \t4 \t5\n3 \t4 \t6 \t5\n4 \t2 \t10 \t0\n"
FILES = {"net": NETWORK, "trips": TRIPS, "flow": FLOWS}


def write(folder, encoding="utf-8", **changed):
    for kind, text in (FILES | changed).items():
        (folder / f"{kind}.tntp").write_bytes(text.encode(encoding))
    return [folder / f"{kind}.tntp" for kind in FILES]


def contents(folder, **changed):
    network, trips, flow = write(folder, **changed)
    game, table = routing.load(network, [trips], [flow], tg.TableFormat())
    context, action, _ = game.read(table).batch
    links = {name: values.tolist() for name, values in game.links.items()}
    return links, game.roads.first_thru_node, game.pairs.tolist(), context["demand"].tolist(), action.tolist()


def test_the_three_files_are_read(tmp_path):
    links, *rest = contents(tmp_path)
    assert rest == [3, [[1, 2]], [[10]], [[10, 4, 6, 10]]]
    assert pd.DataFrame(links)[["from", "to", "capacity", "length", "free_flow_time", "toll"]].to_numpy().tolist() == [
        [1, 3, 9999, 0, 0, 0],
        [3, 4, 2, 2, 1, 0],
        [3, 4, 0, 10, 5, 0],
        [4, 2, 9999, 0, 0, 7],
    ]


@pytest.mark.parametrize(
    "changed",
    [
        {"encoding": "utf-8-sig"},
        {"encoding": "utf-16"},
        {"encoding": "cp1252", "net": "~ from Montréal to Québec\n" + NETWORK},
        {kind: text.replace("\n", "\r\n") + "\x1a" for kind, text in FILES.items()},
        {kind: text.replace("\n", "\r").replace("\t", "  ").lower() for kind, text in FILES.items()},
        {"net": NETWORK.replace(HEADER, "").replace("\t;", ";  ~ a comment")},
        {
            "net": NETWORK.replace(
                HEADER, "~ Tail Head Capacity (veh/h) Length Free Flow Time B Power Speed limit Toll Type\n"
            )
        },
        {"net": NETWORK.replace("\t1\t2\t0\t0\t1", "\tsecret\t-\t0\t0\t1")},
        {"net": NETWORK.replace("\t1\t2\t0\t0\t1", "\t\t\t0\t0\t1")},
        {"trips": "Origin 1 2:1e1\n"},
        {"flow": FLOWS.replace("\t5\n", "\tnever-read\n")},
        {"flow": FLOWS.replace("Volume", "Volume Capacity")},
        {"flow": "1 3 10\n3 4 4\n3 4 6\n4 2 10"},
        {"flow": "<LINKS> -1\n~ Tail Head : Volume Cost ;\n4 2 : 10 0 ;\n3 4 : 4 5 ;\n3 4 : 6 5 ;\n1 3 : 10 0 ;"},
        {"flow": "To From Cost Flow\n3 1 0 10\n4 3 5 4\n4 3 5 6\n2 4 0 10"},
    ],
)
def test_other_layouts_read_the_same(tmp_path, changed):
    assert contents(tmp_path, **changed) == contents(tmp_path)


def test_a_column_is_a_toll_only_if_the_header_says_so(tmp_path):
    assert contents(tmp_path, net=NETWORK.replace("toll", "critical_speed"))[0]["toll"] == [0] * 4


def test_the_files_own_weights_are_the_default(tmp_path):
    network, trips, _ = write(tmp_path, net="<DISTANCE FACTOR> 0.04\n<TOLL FACTOR> 0.02\n" + NETWORK)
    game = tg.Routing.from_tntp(network, trips, toll_weight=0.5)
    assert (game.length_weight, game.toll_weight) == (0.04, 0.5)


@pytest.mark.parametrize(
    ("kind", "old", "new", "message"),
    [
        ("net", "\t10\t5", "\t10\t5,5", "net.tntp, line 9: free_flow_time is '5,5'"),
        ("net", "\t2\t2\t1", "\t-2\t2\t1", "net.tntp, line 8: capacity is '-2'"),
        ("net", "\t4\t2\t9999", "\t4\t2.5\t9999", "line 10: 'to' is '2.5', which is not a node"),
        ("net", "\t0\t7\t3", "", "line 10: found 7 values, but line 7 has 10"),
        ("net", "LINKS> 4", "LINKS> 5", "line 3: it states 5 links, but the file has 4"),
        ("net", "NODE> 3", "NODE> 4", "trips from 1 to 2, but no open route"),
        ("net", NETWORK, TRIPS, "net.tntp, line 4: a network file's rows hold"),
        ("net", NETWORK, "", "net.tntp has no links"),
        ("trips", "2 :   10.0", "2    10.0", "trips.tntp, line 5: expected 'destination : trips;'"),
        ("trips", "2 :   10.0", "9 : 10", "line 5: node 9 has trips, but no link"),
        ("trips", "2 :   10.0", "2 : 5;\n2 : 5", "line 6: the trips from 1 to 2 are given twice"),
        ("trips", "Origin \t1", "", "line 5: expected 'Origin 1'"),
        ("flow", "4 \t2 \t10", "2 \t4 \t10", "flow.tntp, line 5: the network has no link from 2 to 4"),
        ("flow", "4 \t2 \t10", "1 \t3 \t10", "line 5: a duplicate row for the link from 1 to 3"),
        ("flow", "3 \t4 \t6 \t5\n", "", "line 3: 2 parallel links lead from 3 to 4"),
        ("flow", "\t6", "\t1_0", "line 4: flow is '1_0'"),
    ],
)
def test_malformed_files_name_the_place(tmp_path, kind, old, new, message):
    with pytest.raises(tg.InputError, match=message):
        contents(tmp_path, **{kind: FILES[kind].replace(old, new)})


def test_trips_that_miss_their_total_warn(tmp_path):
    with pytest.warns(tg.FitWarning, match="states 12 trips, but lists 10"):
        contents(tmp_path, trips=TRIPS.replace("FLOW> 10", "FLOW> 12"))


@pytest.mark.parametrize(("module", "limit"), [(tntp, "MAX_BYTES"), (roads, "MAX_LINKS"), (roads, "MAX_TREE_CELLS")])
def test_limits(tmp_path, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(tg.InputError, match="limit"):
        contents(tmp_path)


PIECES = st.sampled_from([*"\t\n ;:~<>#-.0e9\0é", "Origin", "inf", "nan", "1e999", "1e30", "from to", "<TOLL FACTOR>"])
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), st.lists(PIECES, max_size=3).map("".join)), max_size=3)


@pytest.mark.filterwarnings("ignore::torchgames.FitWarning")
@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(list(FILES)), EDITS)
def test_damaged_files_are_read_or_refused(tmp_path_factory, kind, edits):
    text = FILES[kind]
    for place, cut, piece in edits:
        text = text[: (at := int(place * len(text)))] + piece + text[at + cut :]
    with suppress(tg.InputError):
        links, _, _, demand, _ = contents(tmp_path_factory.getbasetemp(), **{kind: text})
        assert np.isfinite([*links["free_flow_time"], *demand[0]]).all()


def test_a_table_has_periods_scales_closures_and_gaps(tmp_path):
    game = tg.Routing.from_tntp(*write(tmp_path)[:2])
    rows = ["Period;Tail;Head;Count;demand_scale;closed", "Mo;3;4;4,5;;", "Mo;3;4;;;", "Tu;3;4;0;1,5;1", "Tu;3;4;15;;0"]
    (tmp_path / "counts.csv").write_text("\n".join(rows))
    observations = game.read(game.read_flows(tmp_path / "counts.csv"))
    context, action, _ = observations.batch
    assert (observations.periods, observations.rows.tolist()) == (["Mo", "Tu"], [[0, 0, 1, 1], [1, 2, 1, 2]])
    assert action.nan_to_num(-1).tolist() == [[-1, 4.5, -1, -1], [-1, 0, 15, -1]]
    assert game.equilibrium(game.centre, context).action[1].tolist() == [15, 0, 15, 15]
    with pytest.raises(tg.InputError, match="row 2: demand_scale differs"):
        game.read(tg.read_table(pd.DataFrame({"from": [1, 4], "to": [3, 2], "demand_scale": [1, 2]})))


def test_each_day_has_its_own_trips(tmp_path):
    network, trips, flow = write(tmp_path, busy=FLOWS.replace("10", "20"), more=TRIPS.replace("10", "20"), odd="1 2 3")
    busy, more, format = tmp_path / "busy.tntp", tmp_path / "more.tntp", tg.TableFormat()
    game, table = routing.load(network, [trips, more], [flow, busy], format)
    assert game.read(table).batch.context["demand"].tolist() == [[10], [20]]
    assert game.read(game.read_flows(busy)).batch.context["demand"].tolist() == [[20]]
    with pytest.warns(tg.FitWarning, match="the mean of the 2"):
        links = routing.scenario(game, [], format, trips=None, demand_scale=None, close=[])[1]
        assert game.read(links).batch.context["demand"].tolist() == [[15]]
    with pytest.raises(tg.InputError, match="none for 'net'"):
        game.read(game.read_flows(network))
    with pytest.raises(tg.InputError, match=r"odd\.tntp, line 1: the network has no link"):
        game.read(game.read_flows(flow, tmp_path / "odd.tntp"))
    with pytest.raises(tg.InputError, match="names 2 files, but the flows cover 1"):
        routing.load(network, [trips, more], [flow], format)


def test_the_commands_fit_and_predict_a_scenario(tmp_path, capsys):
    network, trips, flow = map(str, write(tmp_path))
    run, out = str(tmp_path / "run"), tmp_path / "predicted.csv"
    files = ["--network", network, "--trips", trips, "--data", flow]
    assert main(["train", "--game", "routing", *files, "--degree", "1", "--toll-weight", "0", "--out", run]) == 0
    assert pd.read_csv(f"{run}/parameters.csv")["estimate"].tolist() == pytest.approx([1, 2])  # 1 + 2 · 4 / 2 = 5
    for data in ([], ["--data", flow], ["--data", network]):
        assert main(["predict", run, *data, "--demand-scale", "1.5", "--out", str(out)]) == 0
        assert pd.read_csv(out)["predicted"].tolist() == pytest.approx([15, 4, 11, 15])
    for link, message in (("3-4", "no open route"), ("4-3", "no link from 4 to 3"), ("3", "FROM-TO")):
        assert main(["predict", run, "--close", link, "--out", str(out)]) == 2
        assert message in capsys.readouterr().err


def parallel_roads(folder, capacity, b, extra=""):
    """Three roads from 1 to 2 with the capacities 300, 900 and 60, and their flows when each takes 9 minutes."""
    time, real = np.array([5.0, 8.0, 6.0]), np.array([300.0, 900.0, 60.0])
    flow = real * ((9 / time - 1) / 0.15) ** 0.25
    rows = [f"1 2 {c} {t} {t} {x!r} 4 0 0 1 ;\n" for c, t, x in zip(capacity, time, b(real).tolist(), strict=True)]
    network, trips, _ = write(folder, net=HEADER + "".join(rows) + extra, trips=f"Origin 1\n2 : {flow.sum()};")
    return tg.Routing.from_tntp(network, trips), pd.DataFrame({"from": 1, "to": 2, "flow": flow})


@pytest.mark.parametrize("capacity", [[1, 1, 1], [1, 900, 1]])
def test_capacities_that_are_folded_into_b_are_recovered(tmp_path, capacity):
    with pytest.warns(tg.FitWarning, match="taken from the file's b and power"):
        game, flows = parallel_roads(tmp_path, capacity, lambda real: 0.15 * (capacity / real) ** 4)
    assert game.links["capacity"] == pytest.approx([300, 900, 60])
    fit = tg.fit(flows, game)
    assert fit.statistics["relative_error"] < 0.01 and not any("poor" in message for message in fit.warnings)


def test_a_poor_fit_of_flows_gets_a_warning_and_its_relative_error(tmp_path):
    game, flows = parallel_roads(tmp_path, [1, 1, 1], lambda real: 0.15 + 0 * real)
    with pytest.warns(tg.FitWarning, match="poor fit"):
        fit = tg.fit(flows, game)
    missed = np.linalg.norm(fit.predict(flows)["predicted"] - flows["flow"]) / np.linalg.norm(flows["flow"])
    assert fit.statistics["relative_error"] == pytest.approx(missed) and missed > 0.1


def test_an_infinite_free_flow_time_closes_a_link(tmp_path):
    with pytest.warns(tg.FitWarning, match="2 link.* count as closed"):
        shut = "1 2 500 0 inf 0.15 4 0 0 1 ;\n1 2 500 Inf INF 0.15 4 0 0 1 ;\n"
        game, flows = parallel_roads(tmp_path, [300, 900, 60], lambda real: 0.15 + 0 * real, shut)
    flows = flows.reindex(range(5)).fillna({"from": 1, "to": 2, "flow": 0})
    tg.fit(flows, game).save(tmp_path / "fit.pt")
    with warnings.catch_warnings(action="error"):
        predicted = tg.Fit.load(tmp_path / "fit.pt").predict(flows)["predicted"]
    assert predicted.tolist() == pytest.approx(flows["flow"].tolist(), rel=0.02)
