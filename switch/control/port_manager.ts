/** Keeps the list of a switch's ports, and publishes changes to its threads. */

import { isDeepStrictEqual } from "node:util";
import { releaseSparse } from "../../ffi/sparse.ts";
import { hasFlow } from "../arbiter/plan.ts";
import { quote, suggest } from "../common/errors.ts";
import { limited, type Log } from "../common/log.ts";
import type { TenantSpec } from "../config/tenants.ts";
import type { MacTable } from "../datapath/mac_table.ts";
import { DEFAULT_ALGORITHM, isUserPlugin } from "../plugin_host/loader.ts";
import type { Device } from "../ports/contract.ts";
import { Drop, DROP_NAMES, isWorthLogging } from "../ports/drops.ts";
import { KINDS } from "../ports/registry.ts";
import type { PortSpec } from "../ports/spec.ts";
import type { Notice, ThreadPool } from "../threads/thread_pool.ts";
import { Addresses } from "./addresses.ts";
import type { Ready } from "./algorithms.ts";
import { judgeFloors } from "./limit_floors.ts";
import { NotFound } from "./not_found.ts";
import { Port, type Senders } from "./port.ts";
import { Tenant } from "./tenants.ts";

const HINTS: Partial<Record<Drop, string>> = {
  [Drop.LinkLocal]: "link-local=on lets LLDP, LACP and the like through; ",
  [Drop.Bpdu]: "bpdu=on lets spanning-tree frames through; ",
};

export class PortManager {
  /** The ports, in the order in which they were added. The array is replaced, never modified. */
  ports: readonly Port[] = [];
  #tenants = new Map<string, Tenant>();
  /** Every open port, including those not yet in `ports` or already removed from it. */
  readonly #open = new Set<Port>();
  /** Resolves once no thread is using any port that was removed from `ports`. */
  #committed = Promise.resolve();

  readonly addresses: Addresses;

  constructor(readonly threadPool: ThreadPool, table: MacTable, readonly log: Log) {
    this.addresses = new Addresses(table);
  }

  named(name: string): Port {
    const port = this.ports.find(({ spec }) => spec.name === name.normalize());
    if (port) return port;
    const names = this.ports.map(({ spec }) => spec.name);
    const hint = names.length > 0 ? suggest(name, names) : "the switch has no ports";
    throw new NotFound(`There is no port called ${quote(name)}: ${hint}`);
  }

  get tenants(): TenantSpec[] {
    return [...this.#tenants.values()].map(({ spec }) => spec);
  }

  /** Replaces the tenants, and returns the ports of those that changed. Follow with `commit`. */
  setTenants(specs: readonly TenantSpec[]): Port[] {
    this.#tenants = new Map(specs.map((spec) => {
      const old = this.#tenants.get(spec.name);
      return [spec.name, old?.spec === spec ? old : new Tenant(spec, old)];
    }));
    return this.ports.filter(({ tenant, spec }) => tenant !== this.#tenants.get(spec.tenant!));
  }

  get runsUserPlugin(): boolean {
    return this.ports.some(({ algorithm, fault }) => isUserPlugin(algorithm.url) && !fault);
  }

  /** Opens a port without telling the threads. Pass it to `commit` or to `close`. */
  async open(spec: PortSpec, algorithm: Ready, standIn?: Device): Promise<Port> {
    const opened: { port?: Port } = {};
    const log = limited((line) => this.log(`${(opened.port?.spec ?? spec).name}: ${line}`));
    const changed = (): Promise<void> =>
      opened.port ? this.refresh(opened.port) : Promise.resolve();
    const device = standIn ?? await KINDS[spec.kind].open(spec, { changed, log });
    try {
      opened.port = new Port(this.#freeId(), this.#idlestThread(), spec, algorithm, device, log);
    } catch (error) {
      await device.close();
      throw error;
    }
    this.#open.add(opened.port);
    return opened.port;
  }

  #freeId(): number {
    const taken = new Set([...this.#open].map(({ id }) => id));
    let id = 0;
    while (taken.has(id)) id++;
    return id;
  }

  #idlestThread(): number {
    const senders = new Array<number>(this.threadPool.settings.threads).fill(0);
    for (const port of this.#open) if (port.isSender) senders[port.thread]++;
    return senders.indexOf(Math.min(...senders));
  }

  async close(port: Port): Promise<void> {
    await port.close();
    this.#open.delete(port);
  }

  /** Publishes all the changes to the threads at once, then closes the removed ports. */
  async commit(added: Port[], changed: Port[], removed: Port[]): Promise<void> {
    const outgrown = changed.flatMap((port) => port.growMailboxes());
    this.ports = [...this.ports.filter((port) => !removed.includes(port)), ...added];
    for (const port of [...added, ...changed]) port.tenant = this.#tenants.get(port.spec.tenant!);
    this.addresses.pins.place(this.ports);
    const touched = [...added, ...changed, ...removed];
    const feels = (port: Port, other: Port): boolean =>
      other === port || port.hears(other) || (!!port.link && hasFlow(port.link, other.id));
    const links = this.ports.filter((port) => touched.some((other) => feels(port, other)));
    const replanned = [...new Set([...added, ...changed, ...judgeFloors(this.ports)])];
    const published = this.#publish(replanned, links, removed, outgrown.length > 0);
    this.#committed = published.catch(() => {});
    await published;
    outgrown.forEach(releaseSparse);
    for (const port of changed) this.addresses.prune(port);
    for (const port of removed) this.addresses.remove(port);
    await Promise.all(removed.map((port) => this.close(port)));
  }

  /** Publishes a change to one port that affects no other port's link. Never rejects. */
  refresh(port: Port): Promise<void> {
    // The port is being removed: wait until the threads have stopped using it.
    if (!this.ports.includes(port)) return this.#committed;
    if (port.address) this.addresses.pins.place(this.ports);
    const isDetached = "reason" in port.device.state;
    return this.#publish([port], [port], []).then(() => {
      if (isDetached && this.ports.includes(port)) this.addresses.forgetIfDown(port);
    }, () => this.#committed);
  }

  #publish(
    ports: readonly Port[],
    links: readonly Port[],
    removed: Port[],
    movesQueues = false,
  ): Promise<void> {
    const knownFlows = new Map<string, Senders>();
    const newLinks = links.flatMap((port) => {
      const plan = port.planLink(this.ports, knownFlows);
      if (isDeepStrictEqual(plan, port.link)) return [];
      port.link = plan;
      return [{ plan, mailboxes: port.mailboxes }];
    });
    const plans = ports.map((port) => port.plan());
    return this.threadPool.publish(plans, newLinks, removed.map(({ id }) => id), movesQueues);
  }

  /** Stops the threads, and then closes every port. */
  async closeAll(): Promise<void> {
    this.ports = [];
    this.#committed = this.threadPool.stop();
    await this.#committed;
    await Promise.allSettled([...this.#open].map((port) => this.close(port)));
  }

  onNotice(notice: Notice): void {
    const id = notice.type === "plugin-fault" ? notice.link : notice.port;
    const port = this.ports.find((port) => port.id === id);
    if (port === undefined) return;
    if (notice.type === "first-drop") {
      if (!isWorthLogging(notice.reason)) return;
      const hint = HINTS[notice.reason] ?? "";
      port.log(`dropped a frame as ${DROP_NAMES[notice.reason]}; ${hint}status counts any more`);
    } else if (notice.type === "first-oversize") {
      const sender = this.ports.find(({ id }) => id === notice.from);
      port.log(
        `dropped a frame ${sender ? `from ${sender.spec.name} ` : ""}as oversize: its payload is ` +
          `${notice.payload} bytes, and this port has mtu=${port.spec.mtu}; status counts any more`,
      );
    } else if (notice.type === "driver-fault") {
      if (!port.isIn(notice.epoch)) return;
      port.log(notice.fault);
      port.device.recover?.(notice.fault);
    } else if (notice.algorithm === port.link?.algorithm) {
      port.fault = `${port.algorithm.reference} failed: ${notice.fault}`;
      this.log(`${port.spec.name}: algorithm ${port.fault}; ${DEFAULT_ALGORITHM} has taken over`);
      this.refresh(port);
    }
  }
}
