// Whether applications can read and write, and each problem with what to do about it. Every view starts with this.

import { remedies } from "./actions/remedies.js";
import { runbookButton } from "./actions/runbook.js";
import { choose, chosen } from "./choices.js";
import { h } from "./dom.js";
import { count, duration, sentence, time } from "./format.js";
import { prose } from "./parts/prose.js";
import { badge } from "./parts/widgets.js";

/** @import { Cluster } from "./data.js" */
/** @import { Problem } from "./types.js" */

const MAX_SHOWN_PROBLEMS = 3;

/** @type {(problem: Problem) => boolean} */
export const isPressing = ({ severity, stops }) => severity !== "warning" || stops !== "nothing";

/** @type {(cluster: Cluster) => Element} */
export function headline(cluster) {
  const { availability, problems } = cluster.status;
  const pressing = problems.filter(isPressing);
  const isServing = availability.reads === "all" && availability.writes === "all";
  const isKnown = availability.reads !== "unknown";
  const tone = isServing && pressing.length === 0 ? "good" : isServing || !isKnown ? "warn" : "bad";
  const shown = chosen.areAllProblemsShown ? problems : pressing.slice(0, MAX_SHOWN_PROBLEMS);
  const hidden = problems.length - Math.min(pressing.length, MAX_SHOWN_PROBLEMS);
  const more =
    pressing.length > MAX_SHOWN_PROBLEMS ? count(hidden, "more problem") : count(hidden, "warning");
  const onclick = () => choose({ areAllProblemsShown: !chosen.areAllProblemsShown });
  return h(
    `section.headline.${tone}`,
    { "aria-label": "Service", "data-key": "headline" },
    h(
      "header",
      h("h2", { "aria-live": "polite" }, availability.summary),
      hidden > 0 &&
        h(
          "button.small",
          { onclick, "aria-expanded": String(chosen.areAllProblemsShown) },
          chosen.areAllProblemsShown ? "Show less" : `Show ${more}`,
        ),
    ),
    shown.length > 0 &&
      h(
        "ul",
        shown.map((problem) => entry(cluster, problem)),
      ),
  );
}

/** @type {(cluster: Cluster, problem: Problem) => Element} */
function entry(cluster, problem) {
  const { kind, severity, group, address, effect, cause, next_step, since_unix_ms } = problem;
  const since = `since ${time(since_unix_ms)}, ${duration(cluster.traffic.time_unix_ms - since_unix_ms)}`;
  return h(
    "li",
    { "data-key": `${kind} ${group} ${address}`, "data-kind": kind },
    h(
      "p.effect",
      badge(severity === "critical" ? "bad" : severity === "error" ? "warn" : "plain", severity),
      h("strong", sentence(effect)),
      h("span.muted", since),
    ),
    h("p", prose(cause)),
    h("p", prose(next_step)),
    h("div.remedies", remedies(cluster, next_step), runbookButton(problem.runbook)),
  );
}
