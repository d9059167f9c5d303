import pytest

from tvpatlak import InputError
from tvpatlak.io.participants import read_participants


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "participants.tsv").write_text(text, encoding=encoding)
    return read_participants([tmp_path / "derivative", tmp_path])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("participant_id\tgroup\tage\nsub-01\tnone\t71.5\nsub-02\tMCI é\tn/a\n", "utf-8"),
        ("Our study\r\nSubject;group;age\r\n01;none;71,5\r\n\r\n02; MCI é ;\r\n", "cp1252"),
        ("group,age,participant_id\nnone,71.5,sub-01\nMCI é,NA,sub-02\n", "utf-16"),
    ],
)
def test_a_table_means_the_same_however_it_is_saved(tmp_path, text, encoding):
    table = read(tmp_path, text, encoding)
    assert [table.of({"sub": label, "ses": "a"}) for label in ("01", "02", "03")] == [
        {"group": "none", "age": "71.5"},
        {"group": "MCI é", "age": None},
        {"group": None, "age": None},
    ]


def test_a_sessions_own_row_goes_first_and_rows_that_disagree_give_nothing(tmp_path):
    table = read(
        tmp_path, "participant_id\tsession_id\tgroup\nsub-1\tses-b\tAD\nsub-1\tn/a\tMCI\nsub-2\t\tA\nsub-2\t\tB\n"
    )
    scans = [{"sub": "1", "ses": "a"}, {"sub": "1", "ses": "b"}, {"sub": "2"}]
    assert [table.of(scan)["group"] for scan in scans] == ["MCI", "AD", None]


def test_a_persons_only_row_serves_all_their_sessions(tmp_path):
    table = read(tmp_path, "participant_id\tsession_id\tgroup\nsub-1\tses-a\tAD\nsub-2\tses-a\tMCI\n")
    assert table.of({"sub": "2", "ses": "b"}) == {"group": "MCI"}


def test_other_columns_of_identity_do_no_harm(tmp_path):
    table = read(tmp_path, "subject_id\tparticipant_id\tsession\tgroup\nX7\tsub-1\t1\tAD\n")
    assert table.of({"sub": "1"}) == {"subject_id": "X7", "group": "AD"}


def test_numbers_are_codes_if_the_sidecar_names_them(tmp_path):
    table = read(tmp_path, "participant_id\tstage\nsub-1\t0\nsub-2\t1\nsub-3\t2\n")
    assert table.is_a_quantity("stage")
    (tmp_path / "participants.json").write_text('{"stage": {"Levels": {"0": "well", "1": "MCI", "2": "AD"}}}')
    assert not table.is_a_quantity("stage")


def test_two_columns_of_one_name_are_refused(tmp_path):
    with pytest.raises(InputError, match="two columns named 'group'"):
        read(tmp_path, "participant_id\tgroup\tgroup\nsub-1\ta\tb\n")
