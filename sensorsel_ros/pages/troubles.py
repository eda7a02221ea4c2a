"""Translate the short codes of the nodes' diagnostics into sentences for the live page."""

import re

_SENTENCE_FOR_CODE = {
    "silent": "Some sensors do not answer, so the plan does without them.",
    "solver": "Planning takes too long, so an earlier plan stays in force.",
    "degraded": "Too few sensors are left to meet count or the constraints.",
    "max_error": "The error cannot be held within max_error under the other limits.",
    "no prediction": "The selector gets no estimates. Check that the fusion node runs.",
    "no clock": "The node {node} waits for /clock. Check use_sim_time.",
    "not active": "The node {node} is not active.",
}
_SENTENCE_FOR_PATTERN = {
    r"stuck: (.*)": "Stuck on one value: {}.",
    r"zero: (.*)": "Sending zeros, which count as no reply: {}.",
    r"biased: (.*)": "Left out for disagreeing with the other sensors: {}.",
    r"coasting: no readings(.*)": "No readings come, so the track is only predicted{}.",
    r"no odometry(.*)": "No odometry comes, so the motion model stands in{}.",
    r"(\d+) messages dropped": "The node {node} could not use {} of the last second's messages.",
}

SENSOR_TROUBLES = {
    "silent": "does not answer",
    "disabled": "switched off by the user",
    "stuck": "stuck on one value",
    "zero": "sends zeros",
    "biased": "disagrees with the other sensors",
    "flat": "flat battery",
}


def describe_problems(node: str, message: str) -> list[str]:
    """Return a sentence for each problem in a node's status. Those that are no code are quoted."""
    sentences = []
    unknown = []
    for problem in filter(None, message.split("; ")):
        if sentence := _sentence_for(node, problem):
            sentences.append(sentence)
        else:
            unknown.append(problem)
    if unknown:
        sentences.append(f"The node {node} reports: {'; '.join(unknown)}.")
    return sentences


def _sentence_for(node: str, problem: str) -> str:
    for pattern, template in _SENTENCE_FOR_PATTERN.items():
        if match := re.fullmatch(pattern, problem):
            return template.format(match[1], node=node)
    return _SENTENCE_FOR_CODE.get(problem, "").format(node=node)
