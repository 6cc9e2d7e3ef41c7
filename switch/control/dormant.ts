/**
 * Ports that could not come back after a restart. Each is listed as down, keeps its keys, holds
 * nothing, and is tried again until it opens or is removed.
 *
 * @module
 */

import { Failure, quote } from "../common/errors.ts";
import type { PortSpec } from "../ports/spec.ts";
import type { Ready } from "./algorithms.ts";
import { checkTogether, type Preparer } from "./change.ts";
import { DormantDevice, type Port } from "./port.ts";
import type { PortManager } from "./port_manager.ts";
import { trialLinkOf } from "./timed_links.ts";

/** Other changes wait for an attempt, so the next is this many times its duration away. */
const PAUSE_FACTOR = 50;

/** Its `prepare` also moves the arbiter to where the algorithm can run. */
export interface Opener extends Pick<Preparer, "prepare" | "tryOn"> {
  /** An algorithm that cannot fail, for a link that carries nothing. */
  standIn(): Promise<Ready>;
}

export class DormantPorts {
  /** By SPEC, so that a port is due at once when one of its keys is set. */
  readonly #dueAt = new WeakMap<PortSpec, number>();

  constructor(readonly portManager: PortManager, readonly opener: Opener) {}

  /** Opens a switch's first ports. Those that are `returning` stay dormant if they fail. */
  async openAll(specs: readonly PortSpec[], returning: ReadonlySet<PortSpec>): Promise<void> {
    const { portManager } = this;
    const fitTogether = isAdmitted(specs, portManager);
    const ports: Port[] = [];
    const ranked = [...returning];
    const byRank = specs.toSorted((a, b) => ranked.indexOf(a) - ranked.indexOf(b));
    for (const spec of fitTogether ? specs : byRank) {
      const outcome = await this.#attempt(spec, async () => {
        if (!fitTogether) checkTogether([...activeSpecs(ports), spec], portManager.tenants);
        return await this.#prepare(spec, specs);
      });
      if (typeof outcome !== "string") ports.push(outcome);
      else if (!returning.has(spec)) throw new Failure(`Port ${quote(spec.name)}: ${outcome}`);
      else {
        const device = new DormantDevice(outcome);
        ports.push(await portManager.open(spec, await this.opener.standIn(), device));
        portManager.log(`${spec.name}: stays down, and will be tried again: ${outcome}`);
      }
    }
    ports.sort((a, b) => specs.indexOf(a.spec) - specs.indexOf(b.spec));
    await portManager.commit(ports, [], []);
  }

  /** Why each is down, by name. */
  get reasons(): Map<string, string> {
    return new Map(
      this.portManager.ports.flatMap(({ spec, device }) =>
        device instanceof DormantDevice ? [[spec.name, device.state.reason]] : []
      ),
    );
  }

  /** The order to save ports in, so that at the next start no dormant one displaces an open one. */
  putLast(specs: readonly PortSpec[]): PortSpec[] {
    const { reasons } = this;
    return specs.toSorted((a, b) => Number(reasons.has(a.name)) - Number(reasons.has(b.name)));
  }

  get due(): Port[] {
    return this.portManager.ports.filter(({ isDormant, spec }) =>
      isDormant && performance.now() >= (this.#dueAt.get(spec) ?? 0)
    );
  }

  /** Resolves to whether a port opened. */
  async retry(): Promise<boolean> {
    const { portManager } = this;
    let hasOpened = false;
    for (const port of this.due) {
      const outcome = await this.#attempt(port.spec, async () => {
        const coming = [...activeSpecs(portManager.ports), port.spec];
        checkTogether(coming, portManager.tenants);
        for (const { algorithm, fault, spec } of portManager.ports) {
          if (algorithm.isTimed && !fault) {
            await this.opener.tryOn(algorithm, trialLinkOf(spec, coming));
          }
        }
        return await this.#prepare(port.spec, coming);
      });
      if (typeof outcome === "string") (port.device as DormantDevice).state.reason = outcome;
      else {
        await portManager.commit([outcome], [], [port]);
        outcome.log("is open again");
        hasOpened = true;
      }
    }
    return hasOpened;
  }

  async #prepare(spec: PortSpec, coming: readonly PortSpec[]): Promise<Ready> {
    const algorithm = await this.opener.prepare(spec);
    if (algorithm.isTimed) await this.opener.tryOn(algorithm, trialLinkOf(spec, coming));
    return algorithm;
  }

  /** Resolves to the open port, or to the reason why `admit` or the opening failed. */
  async #attempt(spec: PortSpec, admit: () => Promise<Ready>): Promise<Port | string> {
    const startedAt = performance.now();
    try {
      return await this.portManager.open(spec, await admit());
    } catch (error) {
      if (!(error instanceof Failure)) throw error;
      const now = performance.now();
      this.#dueAt.set(spec, now + PAUSE_FACTOR * (now - startedAt));
      return error.message.replace(`Port ${quote(spec.name)}: `, "");
    }
  }
}

function activeSpecs(ports: readonly Port[]): PortSpec[] {
  return ports.filter(({ isDormant }) => !isDormant).map(({ spec }) => spec);
}

function isAdmitted(specs: readonly PortSpec[], { tenants }: PortManager): boolean {
  try {
    checkTogether(specs, tenants);
    return true;
  } catch {
    return false;
  }
}
