// What each user takes of the proxies, and who is connected.

import { closeClients, describeLimits, limitUser, unansweredProxies } from "../actions/clients.js";
import { actionButton } from "../actions/dialog.js";
import { Values } from "../actions/fields.js";
import { choose, chosen } from "../choices.js";
import { clients, tenants } from "../data.js";
import { h } from "../dom.js";
import { brief, count, duration, latency, NOTHING, sentence, size, time, whole } from "../format.js";
import { address, card, empty, keyName, notice, shortfalls, table } from "../parts/widgets.js";

/** @import { Child } from "../dom.js" */
/** @import { Client, ClientList, Counter, Tenant } from "../types.js" */

export function tenantCard() {
  if (!tenants.value) return card("Users", null, empty("Asking the proxies…"));
  const { now, atMs, before } = tenants.value;
  /** @type {(user: string, tenant: Tenant, counter: Counter) => number | undefined} */
  const rate = (user, { usage }, counter) => {
    // A proxy that comes, goes or does not answer takes its counts along.
    const isComparable = before && now.unanswered.length + before.now.unanswered.length === 0;
    const rise = usage[counter] - (before?.now.users[user]?.usage[counter] ?? Number.NaN);
    return isComparable && rise >= 0 ? (rise * 1000) / (atMs - before.atMs) : undefined;
  };
  const rows = Object.entries(now.users).map(([user, tenant]) => {
    const of = (/** @type {Counter} */ counter) => rate(user, tenant, counter);
    const [requests, received, sent, waited] = [
      of("requests"),
      of("received_bytes"),
      of("sent_bytes"),
      of("latency_us"),
    ];
    const bytes = received === undefined || sent === undefined ? undefined : received + sent;
    return {
      user,
      ...tenant,
      of,
      bytes,
      meanUs: requests && waited !== undefined ? waited / requests : undefined,
    };
  });
  /** @type {(row: {user: string} & Tenant) => Child} */
  const control = ({ user, limits }) =>
    actionButton("Limit", () => limitUser(user, limits), { classes: "small.quiet", label: `Limit ${user}` });
  const list = table(rows, ({ user }) => user, [
    ["User", ({ user }) => keyName(user)],
    ["Limits on each proxy", ({ limits }) => describeLimits(limits), "wide"],
    ["Connections", ({ usage }) => whole(usage.connections), "number"],
    ["Requests/s", ({ of }) => whole(of("requests")), "number"],
    ["Slowed/s", ({ of }) => brief(of("slowed_requests")), "number"],
    ["Errors/s", ({ of }) => brief(of("errors")), "number"],
    ["Bytes/s", ({ bytes }) => size(bytes), "number"],
    ["Mean latency", ({ meanUs }) => latency(meanUs), "number"],
    ["", control, "number"],
  ]);
  const missing = shortfalls(
    now.unanswered.map((proxy) => `the proxy at ${proxy} is missing from these figures`),
  );
  return card("Users", "Over all proxies", missing, rows.length > 0 ? list : empty("No user has connected."));
}

/** @type {(event: SubmitEvent & {currentTarget: HTMLFormElement}) => void} */
function list(event) {
  event.preventDefault();
  const values = new Values(event.currentTarget);
  const given = ["user", "name", "type"].map((name) => [name, values.text(name)]);
  clients.clear();
  choose({ clientFilter: Object.fromEntries(given.filter(([, value]) => value)) });
}

export function clientCard() {
  const [filter, answer] = [chosen.clientFilter, clients.value];
  /** @type {(label: string, name: string) => Element} */
  const field = (label, name) =>
    h(
      "label.field.grow",
      label,
      h("input", { name, value: filter?.[name], autocomplete: "off", spellcheck: "false" }),
    );
  /** @type {(value: string, text: string) => Element} */
  const option = (value, text) => h("option", { value, selected: filter?.type === value }, text);
  const types = [option("", "All"), option("normal", "Normal"), option("pubsub", "Subscribers")];
  const form = h(
    "form.inline",
    { onsubmit: list },
    field("User", "user"),
    field("Client's name", "name"),
    h("label.field", "Type", h("select", { name: "type" }, types)),
    h("button", "List clients"),
  );
  if (typeof answer !== "object") {
    return card(
      "Clients",
      null,
      form,
      answer ? notice("bad", sentence(answer)) : filter && empty("Asking the proxies…"),
    );
  }
  const summary = `${whole(answer.clients.length)} of ${count(answer.matched, "client")}, as of ${time(clients.updatedMs)}`;
  const closeAll =
    answer.clients.length > 1 &&
    actionButton("Close these", () => closeClients(answer.clients), { classes: "small" });
  return card(
    "Clients",
    [summary, closeAll],
    form,
    unansweredProxies(answer),
    answer.clients.length > 0 && clientTable(answer),
  );
}

/** @type {(list: ClientList) => Element} */
function clientTable(list) {
  const control = (/** @type {Client} */ client) =>
    actionButton("Close", () => closeClients([client]), {
      classes: "small.quiet",
      label: `Close ${client.fields.addr}`,
    });
  return table(list.clients, ({ id }) => id, [
    ["Client", ({ fields }) => address(fields.addr)],
    ["Name", ({ fields }) => (fields.name ? keyName(fields.name) : NOTHING), "wide"],
    ["User", ({ fields }) => keyName(fields.user ?? "")],
    ["Proxy", ({ proxy }) => address(proxy)],
    ["Last command", ({ fields }) => fields.cmd],
    ["Age", ({ fields }) => duration(Number(fields.age) * 1000), "number"],
    ["Idle", ({ fields }) => duration(Number(fields.idle) * 1000), "number"],
    ["", control, "number"],
  ]);
}
