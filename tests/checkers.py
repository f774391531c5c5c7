"""Each check of bench/histories.py accepts a sound history, and names a bug that is planted in it."""

import pathlib
import sys
import unittest

sys.path.insert(0, str(pathlib.Path(__file__).parent.parent / "bench"))

from histories import Call, Outcome, check_appends, check_queue, check_register, check_transfers

UNKNOWN, NOT_APPLIED = Outcome.UNKNOWN, Outcome.NOT_APPLIED


def call(verb, name, began, ended, reply=None, keys=("queue",), outcome=Outcome.OK):
    return Call(name, verb, tuple(keys), began, ended, outcome, reply)


def get(began, ended, reply):
    return call("get", f"get-{began}", began, ended, reply)


class Checks(unittest.TestCase):
    def passes(self, violations):
        self.assertEqual(list(violations), [])

    def finds(self, text, violations):
        self.assertIn(text, "\n".join(violations))

    def test_a_register_gives_the_last_write_or_a_concurrent_one(self):
        writes = [call("set", "a", 1, 2), call("set", "b", 3, 6)]
        self.passes(check_register([get(0, 1, None), *writes, get(4, 5, "a"), get(7, 8, "b")]))
        self.finds("b had replaced it", check_register([*writes, get(7, 8, "a")]))
        self.finds("a had replaced it", check_register([*writes, get(7, 8, None)]))
        self.finds("not written", check_register([*writes, get(1, 2, "b")]))
        self.finds("both a and b", check_register([*writes, get(7, 8, "b"), get(9, 10, "a")]))

    def test_a_read_does_not_go_back_during_a_write(self):
        calls = [call("set", "a", 1, 2), call("set", "b", 3, 9), get(4, 5, "b"), get(6, 7, "a")]
        self.finds("b had replaced it", check_register(calls))

    def test_only_a_plain_set_may_take_effect_twice_and_only_until_it_returns(self):
        rest = [get(2, 3, "a"), call("set", "b", 4, 5), get(6, 7, "a")]
        self.passes(check_register([call("set", "a", 1, 8), *rest]))
        self.finds("replaced", check_register([call("swap", "a", 1, 8), *rest]))
        self.finds("replaced", check_register([call("set", "a", 1, 3), *rest]))

    def test_a_failed_write_may_appear_only_if_its_outcome_is_unknown(self):
        rest = [call("set", "b", 3, 4), get(5, 6, "a")]
        self.passes(check_register([call("swap", "a", 1, 2, outcome=UNKNOWN), *rest]))
        refused = call("swap", "a", 1, 2, outcome=NOT_APPLIED)
        self.finds("not written", check_register([refused, *rest]))

    def test_a_transaction_is_whole_or_absent(self):
        unknown = [call("append", "a", 1, 2, None, "xy", UNKNOWN)]
        self.passes(check_appends(unknown, {"x": ["a"], "y": ["a"]}))
        self.passes(check_appends(unknown, {"x": [], "y": []}))
        self.finds("in ['x']", check_appends(unknown, {"x": ["a"], "y": []}))
        self.finds("in ['x', 'x', 'y']", check_appends(unknown, {"x": ["a", "a"], "y": ["a"]}))
        self.finds("in []", check_appends([call("append", "a", 1, 2, [1], "x")], {"x": []}))
        self.finds("nobody put it there", check_appends([], {"x": ["a"]}))

    def test_transactions_have_one_order(self):
        first = call("append", "a", 1, 4, [1, 1], "xy")
        lists = {"x": ["a", "b"], "y": ["a", "b"]}
        both = [first, call("append", "b", 2, 5, [2, 2], "xy")]
        self.passes(check_appends([*both, call("measure", "m", 3, 6, [1, 1], "xy")], lists))
        for began, lengths in [(3, [1, 2]), (6, [1, 1]), (5, [0, 0])]:
            look = call("measure", "m", began, 7, lengths, "xy")
            self.finds("came before", check_appends([*both, look], lists))
        self.finds("another x", check_appends([*both, call("measure", "m", 3, 6, [3], "x")], lists))
        crossed = [call("append", "a", 1, 4, [1, 2], "xy"), call("append", "b", 2, 5, [2, 1], "xy")]
        self.finds("came before", check_appends(crossed, {"x": ["a", "b"], "y": ["b", "a"]}))

    def test_transfers_keep_their_sum(self):
        self.passes(check_transfers([call("audit", "a", 1, 2, ["7", "-7", None])]))
        self.finds("half", check_transfers([call("audit", "a", 1, 2, ["7", None, None])]))

    def test_each_job_comes_out_once_and_in_order(self):
        pushes = [call("push", "a", 1, 2), call("push", "b", 3, 4)]
        takes = [call("take", "t", 5, 6, "a"), call("take", "u", 7, 8, "b")]
        self.passes(check_queue(pushes + takes, ["a", "b"]))
        self.finds("in []", check_queue(pushes, ["a"]))
        self.finds("came before", check_queue(pushes, ["b", "a"]))
        again = call("take", "v", 5, 9, "a")
        self.finds("a went to 2 workers", check_queue([*pushes, *takes, again], ["a", "b"]))
        late = [call("take", "t", 5, 6, "b"), call("take", "u", 7, 8, "a")]
        self.finds("came before", check_queue(pushes + late, ["a", "b"]))
        self.finds("not there", check_queue([call("take", "t", 5, 6, "c")], []))


if __name__ == "__main__":
    unittest.main()
