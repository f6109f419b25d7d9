from thermojax.recipes.teachers import _best


def test_the_least_total_wins_and_a_penalty_that_is_behind_runs_no_more_folds():
    losses, run = {1: [2, 2, 2], 2: [5, 0, 0], 3: [3, 3, 0], 4: [1, 1, 3]}, []

    def folds(penalty):
        for loss in losses[penalty]:
            run.append(penalty)
            yield loss

    assert _best(losses, folds) == 2
    assert [run.count(penalty) for penalty in losses] == [3, 3, 2, 3]
