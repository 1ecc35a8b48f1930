"""Round records made to order."""

from splitter.engine.channel import Condition, Limit, Report, Terms
from splitter.engine.record import LinkRecord, RoundRecord

LOSSY = Condition(jitter=0.024, loss=0.015, queue=0.008, limit=Limit.LOSS)


def link(name="fibre", rate=5e6, upper=None, receiving=0.0, **report):
    return LinkRecord(
        name,
        Terms(),
        Report(**report),
        quota=rate,
        allocation=rate,
        lower=rate,
        upper=upper,
        throughput=rate,
        receiving=receiving,
    )


def record(*links, **changes):
    fields = {
        "protocol": "adaptive",
        "feedback": "throughput",
        "now": 0.0,
        "seconds": 0.1,
        "idle": False,
        "rounds": 1,
        "fixed_demand": True,
        "demand": 5e6,
        "delivered_bytes": sum(each.report.delivered_bytes for each in links),
        "received_bytes": sum(each.report.received_bytes for each in links),
        "waste_bytes": 0,
        "converged": True,
        "feasible": True,
        "search_rounds": None,
        "links": links or (link(),),
    }
    return RoundRecord(**fields | changes)
