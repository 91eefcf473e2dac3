"""A built-in agent's ``policy``: a read-only snapshot, so that a list of them is a history."""

from typing import Any

import numpy as np

LIVE = "_policy"  # the attribute with the array itself; as a snapshot, a sign to hand that out


class Snapshot:
    """The descriptor. A snapshot is kept until the policy may have changed."""

    def __get__(self, agent: Any, kind: Any = None) -> Any:
        if agent is None:
            return self
        if agent._snapshot is LIVE:
            return agent._policy
        if agent._snapshot is None:
            snapshot = agent._policy.copy()
            if "policy" not in vars(type(agent)):
                snapshot = snapshot.view(_WritingThrough)
                snapshot.agent = agent
            snapshot.flags.writeable = False
            agent._snapshot = snapshot
        return agent._snapshot

    def __set__(self, agent: Any, policy: Any) -> None:
        agent._policy, agent._was_assigned = np.array(policy), True
        if agent._snapshot is not LIVE:
            agent._snapshot = None


class _WritingThrough(np.ndarray):
    """A subclass's snapshot, for which ``self.policy[s] = a`` works as it does when compiled."""

    agent: Any = None

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.agent is None:
            super().__setitem__(index, value)
        else:
            self.agent._policy[index], self.agent._snapshot = value, None


def hand_out_snapshots(kind: Any) -> None:
    if not kind.takes_turns:
        kind.policy, kind._live_policy = Snapshot(), _stored_policy


def _stored_policy(agent: Any) -> Any:
    # A subclass may have put a policy of its own in place of the snapshot.
    return agent._policy if type(type(agent).policy) is Snapshot else np.asarray(agent.policy)
