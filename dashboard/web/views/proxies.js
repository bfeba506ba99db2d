// The proxies, the dashboards and what clients have set with CONFIG SET.

import { h } from "../dom.js";
import { brief, duration, latency, NOTHING, size, whole } from "../format.js";
import { address, badge, card, empty, keyName, table } from "../parts/widgets.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */

/** @type {(cluster: Cluster) => Child} */
export function content({ status, traffic }) {
  const proxies = status.proxies.map((proxy) => ({
    ...proxy,
    load: traffic.proxies.find(({ id }) => id === proxy.id),
  }));
  const proxyTable = table(proxies, (proxy) => proxy.id, [
    ["Proxy", (proxy) => address(proxy.address)],
    [
      "Epoch",
      ({ applied_epoch: epoch }) =>
        epoch < status.epoch ? badge("warn", `behind, at ${epoch}`) : badge("good", "current"),
    ],
    ["Admin port", (proxy) => address(proxy.admin_address)],
    ["Version", (proxy) => proxy.version],
    ["Up for", ({ load }) => (load ? duration(load.uptime_ms) : NOTHING), "number"],
    ["Clients", ({ load }) => whole(load?.clients), "number"],
    ["Requests/s", ({ load }) => whole(load?.requests_per_second), "number"],
    ["Errors/s", ({ load }) => brief(load?.errors_per_second), "number"],
    ["p99", ({ load }) => latency(load?.p99_us), "number"],
    ["Buffers", ({ load }) => size(load?.buffer_bytes), "number"],
  ]);
  const dashboardTable = table(status.dashboards, (member) => member.id, [
    ["Dashboard", (member) => address(member.address)],
    ["Role", (member) => (member === status.dashboards[0] ? h("strong", "leader") : "follower")],
    ["Sentinel port", (member) => address(member.sentinel_address)],
    ["Version", (member) => member.version],
  ]);
  const settings = Object.entries(status.settings);
  const settingTable = table(settings, ([name]) => name, [
    ["Setting", ([name]) => h("code", name)],
    ["Value", ([, value]) => keyName(value), "wide"],
  ]);
  return [
    card(
      "Live proxies",
      null,
      proxies.length > 0 ? proxyTable : empty("A proxy appears here as soon as it starts."),
    ),
    card("Dashboards", null, dashboardTable),
    settings.length > 0 && card("Settings", "Made with CONFIG SET, and given to every server", settingTable),
  ];
}
