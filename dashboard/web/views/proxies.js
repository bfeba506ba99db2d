// The proxies, the dashboards and what clients have set with CONFIG SET.

import { h } from "../dom.js";
import { brief, duration, latency, NOTHING, size, whole } from "../format.js";
import { address, badge, card, empty, keyName, table } from "../parts/widgets.js";
import { clientCard, tenantCard } from "./clients.js";

/** @import { Cluster } from "../data.js" */
/** @import { Child } from "../dom.js" */
/** @import { Problem } from "../types.js" */

/** @type {(cluster: Cluster) => Child} */
export function content({ status, overview, traffic }) {
  const live = status.proxies.map((proxy) => {
    const [load, epoch] = [traffic.proxies.find(({ id }) => id === proxy.id), proxy.applied_epoch];
    const isFailing = status.problems.some(
      (it) => it.kind === "requests_failing" && it.address === proxy.address,
    );
    const usual = epoch < status.epoch ? badge("warn", `behind, at epoch ${epoch}`) : badge("good", "up");
    return {
      ...proxy,
      load,
      state: isFailing ? badge("bad", "requests fail") : load ? usual : badge("plain", "no report"),
    };
  });
  const isMissing = (/** @type {Problem} */ { kind, address }) =>
    kind.startsWith("proxy") && !live.some((proxy) => proxy.address === address);
  const missing = status.problems.filter(isMissing).map(({ kind, address }) => ({
    id: `${kind} ${address}`,
    address: address ?? "",
    state: kind === "proxy_vanished" ? badge("bad", "gone") : badge("warn", "out of touch"),
    admin_address: null,
    version: NOTHING,
    load: undefined,
  }));
  const [proxies, zones] = [[...live, ...missing], overview.zones.proxies];
  const proxyTable = table(proxies, (proxy) => proxy.id, [
    [
      "Proxy",
      (proxy) => [
        address(proxy.address),
        zones[proxy.address] && h("span.muted", ` in ${zones[proxy.address]}`),
      ],
    ],
    ["State", (proxy) => proxy.state],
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
      "Proxies",
      null,
      proxies.length > 0 ? proxyTable : empty("A proxy appears here as soon as it starts."),
    ),
    tenantCard(),
    clientCard(),
    card("Dashboards", null, dashboardTable),
    settings.length > 0 && card("Settings", "Made with CONFIG SET, and given to every server", settingTable),
  ];
}
