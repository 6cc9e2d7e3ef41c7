/** The control API: HTTP and JSON. docs/control-api.md lists the routes. */

import { isAbsolute } from "node:path";
import { z } from "zod";
import { currentFolder } from "../common/bootstrap.ts";
import { Failure, messageOf, printable, quote, UsageError } from "../common/errors.ts";
import { formatMac } from "../common/units.ts";
import { parseClass } from "../config/classes.ts";
import { formatConfig } from "../config/format.ts";
import type { Keys } from "../config/keys.ts";
import { parseSpec } from "../config/spec.ts";
import { parseTenant } from "../config/tenants.ts";
import { capture } from "../control/capture.ts";
import type { Change } from "../control/change.ts";
import { addClass, removeClass, setClass } from "../control/classes.ts";
import type { Controller } from "../control/controller.ts";
import { NotFound } from "../control/not_found.ts";
import { describeClasses } from "../control/status.ts";
import type { KnownAddress, ListedPort } from "../control/status_types.ts";
import { removeTenant, setTenant } from "../control/tenants.ts";
import { updateOf } from "../control/update.ts";
import { EVERY_VLAN } from "../datapath/mac_table.ts";

const MAX_BODY = 64 * 1024;

const NEW_SPEC = z.strictObject({ spec: z.string() });
const NEW_CLASS = z.strictObject({ spec: z.string(), before: z.string().optional() });
const VALUE = z.union([z.string(), z.number(), z.boolean()]);
const SETTINGS = z.record(z.string(), z.union([VALUE, z.array(VALUE).min(1)]).transform(String));

class Refusal extends Failure {
  constructor(readonly status: number, message: string) {
    super(message);
  }
}

interface Call {
  readonly controller: Controller;
  readonly request: Request;
  /** The port, class or tenant that the path names. */
  readonly name: string;
  /** The base of relative paths. */
  readonly folder: string;
}

type Handler = (call: Call) => Response | Promise<Response>;

async function bodyOf<T>(request: Request, shape: z.ZodType<T>, example: string): Promise<T> {
  const chunks: Uint8Array<ArrayBuffer>[] = [];
  let size = 0;
  for await (const chunk of request.body ?? []) {
    size += chunk.length;
    if (size > MAX_BODY) throw new Refusal(413, `A request may have at most ${MAX_BODY} bytes`);
    chunks.push(chunk);
  }
  try {
    return shape.parse(JSON.parse(await new Blob(chunks).text()));
  } catch {
    throw new UsageError(`The body must be JSON like ${example}`);
  }
}

async function portStatus(controller: Controller, name: string, status = 200): Promise<Response> {
  return Response.json(await controller.portStatus(name), { status });
}

function knownAddresses({ table, portManager }: Controller): KnownAddress[] {
  const names = new Map(portManager.ports.map(({ id, spec }) => [id, spec.name]));
  return table.stations().filter(({ port }) => names.has(port)).map(({ mac, vlan, port, age }) => {
    const pinned = vlan === EVERY_VLAN;
    return {
      mac: formatMac(mac),
      port: names.get(port)!,
      pinned,
      vlan: pinned || vlan === 0 ? null : vlan,
      age: pinned ? null : age,
    };
  }).sort((a, b) => a.mac < b.mac ? -1 : a.mac > b.mac ? 1 : a.vlan! - b.vlan!);
}

function listedPorts({ portManager }: Controller): ListedPort[] {
  return portManager.ports.map(({ spec: { name, kind, address, keys }, whyDown: reason }) => {
    return { name, kind, address, keys, state: reason ? "down" : "up", reason };
  });
}

function configOf(
  { settings, defaultAlgorithm: algorithm, running, dormant }: Controller,
): Response {
  const headers = { "content-type": "application/toml" };
  const text = formatConfig({ ...settings.given, algorithm }, running, dormant.reasons);
  return new Response(text, { headers });
}

/** How the routes of a list of named things, such as the classes, read and change it. */
interface DeclaredList<Body> {
  readonly path: string;
  readonly newEntry: z.ZodType<Body>;
  /** Bodies, for the message about a wrong one. */
  readonly examples: { readonly add: string; readonly set: string };
  describe(controller: Controller): object | Promise<object>;
  add(controller: Controller, body: Body): Change;
  set(controller: Controller, name: string, keys: Keys): Change;
  remove(controller: Controller, name: string): Change;
}

function routesOf<Body>(list: DeclaredList<Body>): Record<string, Record<string, Handler>> {
  const described = async (controller: Controller, status = 200): Promise<Response> =>
    Response.json(await list.describe(controller), { status });
  return {
    [list.path]: {
      GET: ({ controller }) => described(controller),
      async POST({ controller, request }) {
        const body = await bodyOf(request, list.newEntry, list.examples.add);
        await controller.change(() => list.add(controller, body));
        return described(controller, 201);
      },
    },
    [`${list.path}/NAME`]: {
      async PATCH({ controller, request, name }) {
        const keys = await bodyOf(request, SETTINGS, list.examples.set);
        await controller.change(() => list.set(controller, name, keys));
        return described(controller);
      },
      async DELETE({ controller, name }) {
        await controller.change(() => list.remove(controller, name));
        return new Response(null, { status: 204 });
      },
    },
  };
}

const ROUTES: Record<string, Record<string, Handler>> = {
  "/status": { GET: async ({ controller }) => Response.json(await controller.status()) },
  "/macs": { GET: ({ controller }) => Response.json({ macs: knownAddresses(controller) }) },
  "/config": { GET: ({ controller }) => configOf(controller) },
  "/ports": {
    GET: ({ controller }) => Response.json({ ports: listedPorts(controller) }),
    async POST({ controller, request, folder }) {
      const body = await bodyOf(request, NEW_SPEC, '{"spec": "tap:tap0,weight=2"}');
      const spec = parseSpec(body.spec, folder);
      await controller.change(() => ({ add: [spec] }));
      return portStatus(controller, spec.name, 201);
    },
  },
  "/ports/NAME": {
    GET: ({ controller, name }) => portStatus(controller, name),
    async PATCH({ controller, request, name, folder }) {
      const settings = await bodyOf(request, SETTINGS, '{"weight": 2, "rate": "100mbit"}');
      await controller.change(() => ({
        update: [updateOf(controller.portManager.named(name), settings, folder)],
      }));
      return portStatus(controller, name);
    },
    async DELETE({ controller, name }) {
      await controller.change(() => ({ remove: [controller.portManager.named(name)] }));
      return new Response(null, { status: 204 });
    },
  },
  "/ports/NAME/capture": {
    async GET({ controller, name }) {
      const headers = { "content-type": "application/vnd.tcpdump.pcap" };
      return new Response(await capture(controller.portManager, name), { headers });
    },
  },
  ...routesOf({
    path: "/classes",
    newEntry: NEW_CLASS,
    examples: { add: '{"spec": "voice,dscp=ef,priority=1"}', set: '{"weight": 2, "port": "5060"}' },
    describe: ({ classes }) => ({ classes: describeClasses(classes) }),
    add: ({ classes }, { spec, before }) => ({
      classes: addClass(classes, parseClass(spec), before),
    }),
    set: ({ classes }, name, keys) => ({ classes: setClass(classes, name, keys) }),
    remove: ({ classes }, name) => ({ classes: removeClass(classes, name) }),
  }),
  ...routesOf({
    path: "/tenants",
    newEntry: NEW_SPEC,
    examples: { add: '{"spec": "acme,weight=2"}', set: '{"weight": 2, "limit": "1gbit"}' },
    describe: async (controller) => ({ tenants: await controller.tenantStatus() }),
    add: ({ portManager: { tenants } }, { spec }) => ({ tenants: [...tenants, parseTenant(spec)] }),
    set: ({ portManager: { tenants } }, name, keys) => ({
      tenants: setTenant(tenants, name, keys),
    }),
    remove: ({ portManager: { tenants, ports } }, name) => ({
      tenants: removeTenant(tenants, name, ports),
    }),
  }),
};

async function route(controller: Controller, request: Request): Promise<Response> {
  const url = new URL(request.url.replace(/^[^/]*\/\/[^/]*/, "http://mysched"));
  const [, list, name = "", rest] = url.pathname.match(/^(\/[^/]+)\/([^/]+)(.*)/s) ?? [];
  const path = name === "" ? url.pathname : `${list}/NAME${rest}`;
  if (!Object.hasOwn(ROUTES, path)) {
    const routes = Object.keys(ROUTES).join(", ");
    throw new Refusal(404, `There is no route ${quote(url.pathname)}: use one of ${routes}`);
  }
  if (!Object.hasOwn(ROUTES[path], request.method)) {
    throw new Refusal(405, `${path} takes only ${Object.keys(ROUTES[path]).join(", ")}`);
  }
  const folder = url.searchParams.get("folder") ?? currentFolder();
  if (!isAbsolute(folder)) throw new UsageError("'folder' must be an absolute path");
  return await ROUTES[path][request.method]({ controller, request, name: decoded(name), folder });
}

function decoded(name: string): string {
  try {
    return decodeURIComponent(name);
  } catch {
    throw new UsageError(`${quote(name)} is not percent-encoded UTF-8`);
  }
}

function statusFor(error: unknown): number {
  if (error instanceof Refusal) return error.status;
  if (error instanceof NotFound) return 404;
  if (error instanceof UsageError) return 400;
  return error instanceof Failure ? 409 : 500;
}

/** Never rejects: a failure is answered as `{ "error": "..." }`. */
export async function answer(
  controller: Controller | Promise<Controller>,
  request: Request,
): Promise<Response> {
  try {
    return await route(await controller, request);
  } catch (error) {
    return Response.json({ error: printable(messageOf(error)) }, { status: statusFor(error) });
  }
}
