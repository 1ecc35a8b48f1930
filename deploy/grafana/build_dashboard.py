"""Prints the dashboard: python deploy/grafana/build_dashboard.py > deploy/grafana/splitter.json"""

import re

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, statetimeline, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as models

DATASOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")
HOST = "{{instance}}"
LINK = "{{instance}} {{link}}"
SEEDER = 'on (job, instance) splitter_info{role="seed"}'
DELIVERED = "rate(splitter_link_delivered_bytes_total[$__rate_interval])"
THROUGHPUT = f"sum by (job, instance) ({DELIVERED})"
RECEIVED = "rate(splitter_link_received_bytes_total[$__rate_interval])"


def scoped(expression: str) -> str:
    """Narrows every selector to the chosen jobs and instances."""

    def narrow(match: re.Match[str]) -> str:
        matchers = filter(None, ['job=~"$job"', 'instance=~"$instance"', match[2]])
        return f"{match[1]}{{{', '.join(matchers)}}}"

    return re.sub(r"(splitter_\w+)(?:\{(.*?)\})?", narrow, expression)


def uplinks(expression: str) -> str:
    return f"({expression}) unless {SEEDER}"


def seeders(expression: str) -> str:
    return f"({expression}) and {SEEDER}"


def fill(panel, title, description, unit, queries, *, instant=False):
    for letter, (legend, expression) in zip("ABCD", queries.items(), strict=False):
        query = prometheus.Dataquery().datasource(DATASOURCE).ref_id(letter)
        query.expr(scoped(expression)).legend_format(legend)
        panel.with_target(query.instant() if instant else query.range())
    return panel.title(title).description(description).unit(unit).datasource(DATASOURCE)


def legend_below():
    return common.VizLegendOptions().show_legend(True).placement(styles.LegendPlacement.BOTTOM)


def tooltip(mode):
    return common.VizTooltipOptions().mode(mode).sort(styles.SortOrder.NONE)


def graph(title, description, unit, queries, *, span=8, stacked=False):
    panel = fill(timeseries.Panel(), title, description, unit, queries).span(span).height(8).min(0)
    panel.color_scheme(dashboard.FieldColor().mode(models.FieldColorModeId.PALETTE_CLASSIC))
    panel.legend(legend_below()).tooltip(tooltip(styles.TooltipDisplayMode.MULTI))
    if stacked:
        panel.stacking(common.StackingConfig().mode(styles.StackingMode.NORMAL).group("A")).fill_opacity(40)
    return panel


def figure(title, description, unit, queries, *, colours=((0, "green"),), span=4):
    # Grafana paints "No data" in the first step's colour, so that step must mean neither good nor bad.
    steps = [models.Threshold(value=value, color=colour) for value, colour in [(None, "text"), *colours]]
    return (
        fill(stat.Panel(), title, description, unit, queries, instant=True)
        .span(span)
        .height(5)
        .color_scheme(dashboard.FieldColor().mode(models.FieldColorModeId.THRESHOLDS))
        .graph_mode(styles.BigValueGraphMode.NONE)
        .text_mode(styles.BigValueTextMode.VALUE_AND_NAME)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .thresholds(dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(steps))
    )


def words(*meanings):
    """Shows 0, 1, 2... as these words and colours."""
    options = {
        str(value): models.ValueMappingResult(text=text, color=colour, index=value)
        for value, (text, colour) in enumerate(meanings)
    }
    return [models.ValueMap(options=options)]


def timeline(title, description, metric, label, colours):
    """For each link, the value of `label` for which `metric` is 1."""
    numbered = " or ".join(
        f'{number} * ({metric}{{{label}="{word}"}} == 1)' for number, word in enumerate(colours)
    )
    queries = {LINK: uplinks(f"max by (job, instance, link) ({numbered})")}
    return (
        fill(statetimeline.Panel(), title, description, "none", queries)
        .mappings(words(*colours.items()))
        # Coloured by thresholds, a timeline ignores its mappings; by a gradient, it has no legend.
        .color_scheme(dashboard.FieldColor().mode(models.FieldColorModeId.FIXED).fixed_color("gray"))
        .merge_values(True)
        .legend(legend_below())
        .tooltip(tooltip(styles.TooltipDisplayMode.SINGLE))
        .span(24)
        .height(6)
    )


def at_a_glance():
    yield figure(
        "Demand met",
        "Whether the links that are up can carry the demand.",
        "none",
        {HOST: uplinks("splitter_feasible")},
    ).mappings(words(("no", "red"), ("yes", "green")))
    yield figure(
        "Throughput",
        "Payload that the far end confirmed, and payload that came back.",
        "bps",
        {
            f"{HOST} sending": uplinks(f"8 * {THROUGHPUT}"),
            f"{HOST} receiving": uplinks(f"8 * sum by (job, instance) ({RECEIVED})"),
        },
    )
    yield figure(
        "Links out",
        "Links that carry nothing now. The link states below say why.",
        "none",
        {HOST: uplinks("sum by (job, instance) (1 - splitter_link_up)")},
        colours=[(0, "green"), (1, "red")],
    )
    yield figure(
        "Cap left",
        "What is left of each monthly cap in this billing period.",
        "percentunit",
        {LINK: "clamp_min(1 - splitter_link_used_bytes / splitter_link_cap_bytes, 0)"},
        colours=[(0, "red"), (0.1, "orange"), (0.25, "green")],
    ).no_value("no caps")
    yield figure("Spool", "Files that wait or are being sent.", "short", {HOST: "splitter_spool_files"})
    yield figure(
        "Set aside",
        "Files that kept failing. Each lies beside its reason.",
        "short",
        {HOST: "splitter_spool_failed_files"},
        colours=[(0, "green"), (1, "red")],
    )


def split():
    yield graph(
        "Demand and throughput",
        "Throughput falls below the demand when it does not fit, and when there is nothing to send.",
        "bps",
        {
            f"{HOST} demand": uplinks("8 * splitter_demand_bytes_per_second"),
            f"{HOST} throughput": uplinks(f"8 * {THROUGHPUT}"),
        },
        span=12,
    )
    yield graph(
        "Allocation",
        "Each link's converged share of the demand.",
        "bps",
        {LINK: uplinks("8 * splitter_link_allocation_bytes_per_second")},
        span=12,
        stacked=True,
    )
    yield graph(
        "Delivered",
        "What each link really carried to the far end.",
        "bps",
        {LINK: uplinks(f"8 * {DELIVERED}")},
        span=12,
        stacked=True,
    )
    yield graph(
        "The way back",
        "What each link carried from the far end, such as a download through a tunnel.",
        "bps",
        {LINK: uplinks(f"8 * {RECEIVED}")},
        span=12,
        stacked=True,
    )
    yield graph(
        "Capacity interval",
        "Each link's capacity lies between its two lines. A link that was never filled has no upper one.",
        "bps",
        {
            f"{LINK} at least": uplinks("8 * splitter_link_capacity_lower_bytes_per_second"),
            f"{LINK} at most": uplinks("8 * splitter_link_capacity_upper_bytes_per_second < +Inf"),
        },
    )
    yield graph(
        "Rounds per search",
        "The mean length of all searches since the start, and of those that just ended (0 if none did).",
        "short",
        {
            f"{HOST} since start": "splitter_search_rounds_sum / splitter_search_rounds_count",
            f"{HOST} now": "increase(splitter_search_rounds_sum[$__rate_interval])"
            " / clamp_min(increase(splitter_search_rounds_count[$__rate_interval]), 1)",
        },
    )
    yield graph(
        "Waste",
        "Demand that went uncarried while there was payload. It is lost time, never lost data.",
        "bps",
        {HOST: uplinks("8 * rate(splitter_waste_bytes_total[$__rate_interval])")},
    )


def links():
    states = {
        "up": "green",
        "connecting": "blue",
        "proving": "yellow",
        "stalled": "orange",
        "down": "red",
        "capped": "purple",
    }
    yield timeline(
        "Link state",
        "Why a link is out. Proving: back, and on trial. Stalled: it confirms nothing. Down: it cannot "
        "connect. Capped: its monthly cap is spent. splitter status gives the exact error.",
        "splitter_link_state",
        "state",
        states,
    )
    limits = {
        "payload": "gray",
        "quota": "blue",
        "capacity": "green",
        "ramp": "super-light-green",
        "loss": "red",
        "receiver": "purple",
        "budget": "yellow",
        "cpu": "orange",
    }
    yield timeline(
        "Limited by",
        "What keeps each link that is up from carrying more. Capacity: it is full. splitter's "
        "docs/metrics.md says what to do about each word.",
        "splitter_link_limited_by",
        "limit",
        limits,
    )
    yield graph(
        "Jitter",
        "The longest that deliveries were lately held up, apart from splitter's own queue.",
        "s",
        {LINK: uplinks("splitter_link_jitter_seconds")},
    )
    yield graph(
        "Loss",
        "The share of the last few seconds' bytes that had to be sent again.",
        "percentunit",
        {LINK: uplinks("splitter_link_loss_ratio")},
    )
    yield graph(
        "Own queue",
        "The delay that splitter's own bytes add to the link.",
        "s",
        {LINK: uplinks("splitter_link_queue_seconds")},
    )
    yield graph(
        "Round trip",
        "The gap between a link's two lines is queueing and jitter.",
        "s",
        {
            LINK: uplinks("splitter_link_rtt_seconds"),
            f"{LINK} base": uplinks("splitter_link_base_rtt_seconds"),
        },
    )
    yield graph(
        "Resent",
        "Payload sent again, after a link failed, to hurry the end of a file, or as a live stream's copies.",
        "bps",
        {LINK: uplinks("8 * rate(splitter_link_resent_bytes_total[$__rate_interval])")},
    )
    yield graph(
        "Use of caps",
        "Estimated billed bytes in this period, for the links that have a cap.",
        "decbytes",
        {
            LINK: "splitter_link_used_bytes and splitter_link_cap_bytes",
            f"{LINK} cap": "splitter_link_cap_bytes",
        },
    )


def spool():
    yield graph(
        "Spool depth", "Bytes that wait or are being sent.", "decbytes", {HOST: "splitter_spool_bytes"}
    )
    yield graph(
        "Oldest file",
        "How long the oldest file has waited.",
        "s",
        {HOST: "splitter_spool_oldest_age_seconds"},
    )
    yield graph(
        "Files a second",
        "Files confirmed by the far end, and attempts that failed.",
        "ops",
        {
            f"{HOST} delivered": "rate(splitter_spool_delivered_files_total[$__rate_interval])",
            f"{HOST} failed": "rate(splitter_spool_failures_total[$__rate_interval])",
        },
    )


def receivers():
    yield graph(
        "Received",
        "Payload that reached the receiver.",
        "bps",
        {HOST: "8 * rate(splitter_receiver_received_bytes_total[$__rate_interval])"},
        span=6,
    )
    yield graph(
        "Files and refusals",
        "Files stored or failed, and connections turned away for a wrong token or a limit.",
        "ops",
        {
            HOST + " {{result}}": "rate(splitter_receiver_files_total[$__rate_interval])",
            f"{HOST} refused": "rate(splitter_receiver_refused_connections_total[$__rate_interval])",
        },
        span=6,
    )
    yield graph(
        "Connections",
        "Senders' links that are connected.",
        "short",
        {HOST: "splitter_receiver_connections"},
        span=6,
    )
    yield graph(
        "Room left",
        "Free space where files arrive.",
        "decbytes",
        {HOST: "splitter_receiver_free_bytes"},
        span=6,
    )


def tunnels():
    yield graph(
        "Tunnelled traffic",
        "Read from the programs at this end, and written to them.",
        "bps",
        {
            f"{HOST} sent": "8 * rate(splitter_tunnel_sent_bytes_total[$__rate_interval])",
            f"{HOST} received": "8 * rate(splitter_tunnel_received_bytes_total[$__rate_interval])",
        },
    )
    yield graph("Open connections", "Tunnelled connections.", "short", {HOST: "splitter_tunnel_connections"})
    yield graph(
        "Ended connections",
        "Closed in order, reset, or refused before they reached a target.",
        "ops",
        {HOST + " {{result}}": "rate(splitter_tunnel_ended_connections_total[$__rate_interval])"},
    )
    yield graph(
        "UDP flows", "Tunnelled UDP flows that are open.", "short", {HOST: "splitter_tunnel_udp_flows"}
    )
    yield graph(
        "Datagrams",
        "Sent by the programs at this end, and received for them.",
        "ops",
        {HOST + " {{result}}": 'rate(splitter_tunnel_datagrams_total{result!="dropped"}[$__rate_interval])'},
    )
    yield graph(
        "Dropped datagrams",
        "Dropped at this end, as too late or not allowed.",
        "ops",
        {HOST: 'rate(splitter_tunnel_datagrams_total{result="dropped"}[$__rate_interval])'},
    )


def live_video():
    yield graph(
        "Bitrate",
        "What the encoder sends, and what the links can safely carry.",
        "bps",
        {
            f"{HOST} stream": "8 * rate(splitter_stream_bytes_total[$__rate_interval])",
            f"{HOST} safe": "8 * splitter_stream_safe_bitrate_bytes_per_second",
        },
        span=12,
    )
    yield graph(
        "Dropped and spared",
        "Packets for which no link had room in time, and SRT's retransmissions that were not needed.",
        "ops",
        {
            f"{HOST} dropped": "rate(splitter_stream_dropped_packets_total[$__rate_interval])",
            f"{HOST} spared": "rate(splitter_stream_spared_copies_total[$__rate_interval])",
        },
        span=12,
    )
    yield graph(
        "Forwarded",
        "What a receiver hands to its SRT listener.",
        "bps",
        {HOST: "8 * rate(splitter_stream_forwarded_bytes_total[$__rate_interval])"},
        span=6,
    )
    yield graph(
        "Reordering wait",
        "The longest that a receiver now holds packets behind a gap.",
        "s",
        {HOST: "splitter_stream_hold_seconds"},
        span=6,
    )
    yield graph(
        "Senders and links",
        "Those that are registered at a receiver.",
        "short",
        {f"{HOST} senders": "splitter_stream_groups", f"{HOST} links": "splitter_stream_links"},
        span=6,
    )
    yield graph(
        "Turned away",
        "Links beyond a receiver's limits, and packets that were malformed or came from no registered link.",
        "ops",
        {
            f"{HOST} links": "rate(splitter_stream_refused_links_total[$__rate_interval])",
            f"{HOST} packets": "rate(splitter_stream_ignored_packets_total[$__rate_interval])",
        },
        span=6,
    )


def seeding():
    yield graph(
        "Budget used",
        "The upload as a part of the budget.",
        "percentunit",
        {HOST: seeders(f"{THROUGHPUT} / on (job, instance) splitter_demand_bytes_per_second")},
    )
    yield graph(
        "Peers or torrents",
        "The fast are held to their fair share; the slow take less.",
        "short",
        {LINK: "splitter_seed_channels"},
        stacked=True,
    )
    yield graph(
        "Fair share",
        "What one fast peer, or one torrent of weight 1, gets.",
        "bps",
        {HOST: "8 * splitter_seed_share_bytes_per_second"},
    )
    yield graph(
        "Refused and stalled",
        "Requests over a web seed's limits, and downloads dropped for taking nothing.",
        "ops",
        {
            f"{HOST} refused": "rate(splitter_seed_refused_total[$__rate_interval])",
            f"{HOST} stalled": "rate(splitter_seed_stalled_total[$__rate_interval])",
        },
        span=16,
    )
    yield (
        figure(
            "Torrent client",
            "Whether the governed client answers.",
            "none",
            {HOST: "splitter_seed_client_up"},
        )
        .mappings(words(("down", "red"), ("up", "green")))
        .span(8)
        .height(8)
    )


def choice(label: str, selector: str) -> dashboard.QueryVariable:
    return (
        dashboard.QueryVariable(label)
        .label(label.capitalize())
        .datasource(DATASOURCE)
        .query(f"label_values({selector}, {label})")
        .refresh(models.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(models.VariableSort.ALPHABETICAL_ASC)
        .multi(True)
        .include_all(True)
        .all_value(".+")
        .current(models.VariableOption(selected=True, text="All", value="$__all"))
    )


def build() -> models.Dashboard:
    board = (
        dashboard.Dashboard("splitter")
        .uid("splitter")
        .description("How each host's demand is split among its links.")
        .readonly()
        .refresh("30s")
        .time("now-3h", "now")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(choice("job", "splitter_info"))
        .with_variable(choice("instance", 'splitter_info{job=~"$job"}'))
    )
    rows = {
        "At a glance": at_a_glance,
        "The split": split,
        "Links": links,
        "Spool": spool,
        "Receivers": receivers,
        "Tunnels": tunnels,
        "Live video": live_video,
        "Seeding": seeding,
    }
    for title, panels in rows.items():
        board.with_row(dashboard.Row(title))
        for panel in panels():
            board.with_panel(panel)
    built = board.build()
    for number, panel in enumerate(built.panels, 1):
        panel.id_val = number
    # The SDK gives all variables one id, and Grafana 10 keeps only one variable for each id.
    for variable in built.templating.list_val:
        variable.id_val = variable.name
    return built


if __name__ == "__main__":
    print(JSONEncoder(sort_keys=True, indent=1).encode(build()))
