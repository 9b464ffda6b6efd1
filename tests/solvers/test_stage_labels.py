from napari_pmace.solvers.stage_labels import describe_stages


def test_stages_go_by_their_labels_and_unknown_ones_are_left_out():
    stages = ["unknown"] * 2 + ["sharp+"] * 3 + ["warm-up"] + ["sharp+"] * 2 + ["polish"] * 2
    assert describe_stages(stages) == "SHARP+ 3-5, warm-up 6, SHARP+ 7-8, polish 9-10"
    assert describe_stages(["unknown"] * 4) == describe_stages([]) == ""
