/** A simulated link with tenants and floors, whose plan can change while it has a backlog. */

import { algorithmBounds, guaranteedShares } from "../../switch/arbiter/bounds.ts";
import { packFlows } from "../../switch/arbiter/plan.ts";
import { probeSharing } from "../../switch/plugin_host/sharing.ts";
import { Simulation } from "../../switch/tools/simulation.ts";

export const LARGEST = 1500;
export const RATE = 8e6;

/** `ports` and `tenants` are as in support/fluid_tree.ts. Call {@link replan} after changing them. */
export class TreeLink extends Simulation {
  readonly ports;
  readonly tenants;
  current;
  #maxLength = LARGEST;

  constructor(algorithm, { ports, tenants = [], rate = RATE }, capacity = 32) {
    const flows = ports.map(() => ({ weight: 1, priority: 0, maxLength: LARGEST, capacity }));
    super({ algorithm, flows, rate, sharing: probeSharing(algorithm, {}) });
    this.ports = ports;
    this.tenants = tenants;
    this.replan();
  }

  replan() {
    const tenants = this.tenants
      .map(({ name, weight = 1, priority = 0, floor = 0 }) => ({ name, weight, priority, floor }));
    const flows = this.ports.map(({ weight = 1, priority = 0, floor, tenant: name }, client) => {
      const tenant = tenants.find((tenant) => tenant.name === name);
      return { client, bell: 0, maxLength: this.#maxLength, weight, priority, floor, tenant };
    });
    this.current = { ...this.plan, flows: packFlows(flows, tenants), tenants };
    this.arbiter.setLink(this.current, this.block, this.link.algorithm);
  }

  /** A change that needs a new scheduler, and leaves every share as it was. */
  rebuild() {
    this.#maxLength ^= 1;
    this.replan();
  }

  /** Nanoseconds for a byte. */
  get byteTime() {
    return 8e9 / this.plan.rate;
  }

  /** In bytes of link time. */
  get bounds() {
    return algorithmBounds(this.current, this.link.algorithm);
  }

  get shares() {
    return guaranteedShares(this.current);
  }

  /** Keeps the `senders` backlogged for so many packets. Returns each port's part of the bytes. */
  runGreedy(packets, { senders = this.ports.keys(), lengthOf = () => LARGEST, after } = {}) {
    const bytes = this.ports.map(() => 0);
    const greedy = [...senders];
    for (let sent = 1; sent <= packets; sent++) {
      for (const flow of greedy) while (this.submit(flow, lengthOf(flow)));
      if (this.wakeAt !== Infinity) this.now = Math.max(this.now, this.wakeAt);
      this.step((flow, length) => bytes[flow] += length);
      after?.(sent);
    }
    const total = bytes.reduce((sum, count) => sum + count);
    return bytes.map((count) => count / total);
  }
}
