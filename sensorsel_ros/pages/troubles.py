"""What the nodes' diagnostics say in short codes, in words for the live page."""

import re

_OF_NODES = {
    "silent": "Some sensors do not answer, so the plan does without them.",
    "solver": "Planning takes too long, so an earlier plan stays in force.",
    "degraded": "Too few sensors are left to meet count or the constraints.",
    "max_error": "The error cannot be held within max_error under the other limits.",
    "no prediction": "The selector gets no estimates. Check that the fusion node runs.",
    "no clock": "The node {node} waits for /clock. Check use_sim_time.",
    "not active": "The node {node} is not active.",
}
_WITH_NAMES = {
    r"stuck: (.*)": "Stuck on one value: {}.",
    r"zero: (.*)": "Sending zeros, which count as no reply: {}.",
    r"biased: (.*)": "Left out for disagreeing with the other sensors: {}.",
    r"coasting: no readings(.*)": "No readings come, so the track is only predicted{}.",
    r"no odometry(.*)": "No odometry comes, so the motion model stands in{}.",
    r"(\d+) messages dropped": "The node {node} could not use {} of the last second's messages.",
}

OF_SENSORS = {
    "silent": "does not answer",
    "disabled": "switched off by the user",
    "stuck": "stuck on one value",
    "zero": "sends zeros",
    "biased": "disagrees with the other sensors",
    "flat": "flat battery",
}


def in_words(node: str, message: str) -> list[str]:
    """Return a sentence for each problem in a node's status. Those that are words already stay."""
    sentences = []
    rest = []
    for problem in filter(None, message.split("; ")):
        if sentence := _sentence(node, problem):
            sentences.append(sentence)
        else:
            rest.append(problem)
    return [*sentences, f"The node {node} reports: {'; '.join(rest)}."] if rest else sentences


def _sentence(node: str, problem: str) -> str:
    for pattern, words in _WITH_NAMES.items():
        if found := re.fullmatch(pattern, problem):
            return words.format(found[1], node=node)
    return _OF_NODES.get(problem, "").format(node=node)
