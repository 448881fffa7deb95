"""The loop that certifies and adopts best responses, on games whose moves are written out."""

from ftrjax.market.certify import Certifier, Verdict, certify_and_adopt


class ScriptedGame(Certifier):
    """Outcomes are names, and a player who fails moves the game to the outcome in `moves`."""

    def __init__(self, regrets, moves, unproved=(), checks_in_time=100):
        self.regrets = regrets
        self.moves = moves
        self.unproved = unproved
        self.checks_in_time = checks_in_time
        self.checked = []

    def check(self, outcome):
        self.checked.append(outcome)
        return Verdict(
            outcome=outcome,
            regrets=None,
            deviation=self.moves.get(outcome),
            relative_regret=self.regrets[outcome],
            is_lower_bound=outcome in self.unproved,
        )

    def resume(self, deviation):
        return None if deviation == "unsolvable" else deviation

    def is_same(self, outcome, earlier):
        return outcome == earlier

    def has_time(self):
        return len(self.checked) < self.checks_in_time


CHAIN = {"regrets": {"a": 5, "b": 7, "c": 3, "d": 0.5}, "moves": {"a": "b", "b": "c", "c": "d"}}


def settle(game, most_adopted=8):
    verdict, adopted = certify_and_adopt(game, "a", most_adopted)
    return verdict.outcome, adopted


def test_responses_are_adopted_until_nobody_fails():
    assert settle(ScriptedGame(**CHAIN)) == ("d", 3)


def test_no_more_responses_are_adopted_than_allowed():
    for most_adopted, expected in enumerate([("a", 0), ("a", 0), ("c", 2)]):
        game = ScriptedGame(**CHAIN)
        assert settle(game, most_adopted) == expected
        assert len(game.checked) == most_adopted + 1


def test_a_cycle_is_checked_once_and_gives_its_least_regret():
    game = ScriptedGame(regrets={"a": 5, "b": 2, "c": 3}, moves={"a": "b", "b": "c", "c": "a"})
    assert settle(game) == ("b", 1)
    assert game.checked == ["a", "b", "c"]


def test_the_loop_ends_when_time_is_up_or_the_solver_fails():
    assert settle(ScriptedGame(**CHAIN, checks_in_time=3)) == ("c", 2)
    assert settle(ScriptedGame(regrets={"a": 5}, moves={"a": "unsolvable"})) == ("a", 0)


def test_a_mere_lower_bound_does_not_beat_a_known_regret():
    assert settle(ScriptedGame(**CHAIN, unproved=["d"])) == ("c", 2)
