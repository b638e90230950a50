"""Whatever a config file or a flag holds, the result is settings or one clear error."""

from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from torchgames.errors import InputError
from training.flags import parse
from training.run import Settings

SYNTAX = [": ", "\n", "\n  ", "- ", "&a", "*a", "!!python/name:x", "? ", "1e-3", "sub", *"[]{},='\"#\t~é\0"]
PIECES = [*Settings.model_fields, *SYNTAX]
texts = st.lists(st.sampled_from(PIECES), max_size=14).map("".join)
seeded = settings(max_examples=200, derandomize=True, database=None, deadline=None)


@seeded
@given(st.sampled_from(list(Settings.model_fields)), texts, st.sampled_from(["utf-8", "utf-16", "cp1252"]))
def test_any_config(tmp_path_factory, key, text, encoding):
    path = tmp_path_factory.getbasetemp() / "fuzzed.yaml"
    path.write_bytes(f"{key}: {text}".encode(encoding))
    with suppress(InputError):
        assert isinstance(parse(Settings, ["--config", str(path)], "train"), Settings)


@seeded
@given(
    st.lists(
        st.tuples(st.text("abc", min_size=1), st.text("xy, é").map(str.strip)),
        min_size=1,
        unique_by=lambda pair: pair[0],
    )
)
def test_pairs_keep_the_commas_in_their_values(pairs):
    flag = ",".join(f"{key}={value}" for key, value in pairs)
    assert parse(Settings, ["--data", "t.csv", "--columns", flag], "train").columns == dict(pairs)
