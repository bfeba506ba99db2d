// Closing clients' connections, and limiting users.

import { call } from "../api.js";
import { clients, tenants } from "../data.js";
import { h } from "../dom.js";
import { count, size, whole } from "../format.js";
import { notice, shortfalls } from "../parts/widgets.js";
import { inMebibytes } from "./fields.js";

/** @import { Client, ClientList, Limits } from "../types.js" */
/** @import { Action } from "./dialog.js" */

/** @type {(list: ClientList) => Element | false} */
export const unansweredProxies = ({ unanswered }) =>
  shortfalls(unanswered.map(({ address, cause }) => `the proxy at ${address} ${cause}`));

/** @type {(chosen: Client[]) => Action} */
export const closeClients = (chosen) => ({
  title: `Close ${count(chosen.length, "connection")}`,
  async preview() {
    // By id, so that no client is closed that was not shown.
    const body = { filter: { ids: chosen.map(({ id }) => id) } };
    /** @type {ClientList} */
    const list = await call("POST", "clients/kill", { body: { ...body, dry_run: true } });
    if (list.matched === 0)
      return { content: [h("p", "None is connected any more."), unansweredProxies(list)] };
    const warning = "Their open transactions and subscriptions end. Most clients then connect again.";
    return {
      content: [
        h("p", list.clients.map(({ fields }) => fields.addr).join(", ")),
        notice("warn", warning),
        unansweredProxies(list),
      ],
      change: {
        label: `Close ${count(list.matched, "connection")}`,
        method: "POST",
        path: "clients/kill",
        body,
        isDangerous: true,
        done({ matched }) {
          clients.expire();
          return `Closed ${count(matched, "connection")}.`;
        },
      },
    };
  },
});

/** @type {(limits: Limits) => string} */
export function describeLimits({ connections, requests_per_second, bytes_per_second, memory_bytes }) {
  const all = [
    connections && count(connections, "connection"),
    requests_per_second && `${whole(requests_per_second)} requests/s`,
    bytes_per_second && `${size(bytes_per_second)}/s`,
    memory_bytes && `${size(memory_bytes)} of buffers`,
  ];
  return all.filter(Boolean).join(", ") || "none";
}

/** @type {(user: string, limits: Limits) => Action} */
export function limitUser(user, limits) {
  const common = /** @type {const} */ ({ type: "number", example: "no limit", isHalf: true });
  return {
    title: `Limits of ${user}`,
    fields: [
      { ...common, name: "connections", label: "Connections", value: limits.connections || null },
      { ...common, name: "requests", label: "Requests a second", value: limits.requests_per_second || null },
      {
        ...common,
        name: "bytes",
        label: "MiB a second",
        fractional: true,
        value: inMebibytes(limits.bytes_per_second),
      },
      {
        ...common,
        name: "memory",
        label: "MiB of buffers",
        fractional: true,
        value: inMebibytes(limits.memory_bytes),
      },
    ],
    async preview(values) {
      const after = {
        connections: values.number("connections"),
        requests_per_second: values.number("requests"),
        bytes_per_second: values.mebibytes("bytes"),
        memory_bytes: values.mebibytes("memory"),
      };
      const body = { user, ...after };
      await call("PATCH", "limits?dry_run=true", { body });
      return {
        content: [
          h("p", `The limits of ${user} on each proxy will be: ${describeLimits(after)}.`),
          h("p", "Past a rate, its requests wait. Past another limit, they get an error."),
        ],
        change: {
          label: "Set limits",
          method: "PATCH",
          path: "limits",
          body,
          done() {
            tenants.expire();
            return `The limits of ${user} were set.`;
          },
        },
      };
    },
  };
}
