"""Whole retrievals against those of other codes. Each pair must agree."""

from timing import Row, race, ratio_row, seconds


def one_step(scratch):
    import peer_one_step

    ours, theirs, check = peer_one_step.contest()
    agree, text = check(ours(), theirs())
    times = race(3, {"ours": ours, "theirs": theirs}, rewarm=False)
    ours_s = times["ours"] / peer_one_step.COPIES
    yield ratio_row("`one-step` against skretrieval", ours_s, times["theirs"], 10)
    yield Row("their agreement", text, met=agree)


def opera(scratch):
    import peer_opera

    ours, theirs, check = peer_opera.contest()
    our_result, their_results = ours(), []
    # The first peer takes over a minute, so it runs once, between runs of ours.
    before_s = seconds(ours)
    in_full_s = seconds(lambda: their_results.append(theirs(accelerated=False)))
    ours_s = (before_s + seconds(ours)) / 2 / peer_opera.COPIES
    yield ratio_row("`opera` against the same iteration on SASKTRAN2", ours_s, in_full_s, 25)
    agree, text = check(our_result, their_results[0])
    yield Row("their agreement", text, met=agree)

    agree, _ = check(our_result, theirs(accelerated=True))
    times = race(3, {"ours": ours, "theirs": lambda: theirs(accelerated=True)}, rewarm=False)
    what = "the same, if SASKTRAN2 is given our spectral acceleration"
    yield ratio_row(what, times["ours"] / peer_opera.COPIES, times["theirs"])._replace(met=agree)
