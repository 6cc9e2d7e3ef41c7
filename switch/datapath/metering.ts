/** Tells a flow's throttle what each of its frames costs under its sender's limits. */

import type { QueueSettings } from "../ports/spec.ts";
import { copiesOf, type Floods, NOT_FLOODED } from "./limit/floods.ts";
import { isPatient, type Limiter } from "./limit/limiter.ts";
import { Throttle } from "./limit/throttle.ts";
import type { FlowLink } from "./flow_link.ts";
import type { Pool } from "./pool.ts";
import type { Qdisc } from "./qdisc/qdisc.ts";
import type { Limited } from "./sender.ts";

export class Metering {
  readonly throttle: Throttle;
  readonly #pool: Pool;
  readonly #floods: Floods;
  readonly #buckets: Limiter["buckets"];
  readonly #receiver: number = 0;
  /** The limit's overhead, less the link's. */
  #surcharge = 0;

  constructor({ limiter, floods }: Limited, qdisc: Qdisc, pool: Pool, receiver: number) {
    this.throttle = new Throttle(limiter, qdisc);
    this.#pool = pool;
    this.#floods = floods;
    this.#buckets = limiter.buckets;
    this.#receiver = receiver;
  }

  /** Whether it can go on under these limits. It cannot if they count other units. */
  suits(limited: Limited | undefined): boolean {
    return limited?.limiter.buckets === this.#buckets;
  }

  configure({ overhead }: Limited, link: FlowLink, queue: QueueSettings): void {
    this.throttle.isPatient = isPatient(queue);
    this.#surcharge = overhead - link.overhead;
    this.throttle.entitle(link.claimant);
  }

  /** Call before a new frame joins the queues. `charge` is its length on the link. */
  arrived(frame: number, charge: number): void {
    this.#enter(frame, charge, this.#floods.label(this.#receiver));
  }

  /** The same for a run of frames that are not flooded, and whose charges add up to `charge`. */
  arrivedAll(frames: Int32Array, start: number, end: number, charge: number): void {
    const count = end - start;
    for (let at = start; at < end; at++) this.#pool.setLabel(frames[at], NOT_FLOODED);
    this.throttle.arrived(count, charge, Math.max(count, charge + count * this.#surcharge), 1);
  }

  /** Call for a frame that was queued before there was a limit. */
  adopted(frame: number, charge: number): void {
    this.#enter(frame, charge, NOT_FLOODED);
  }

  #enter(frame: number, charge: number, label: number): void {
    this.#pool.setLabel(frame, label);
    this.throttle.arrived(1, charge, this.#costOf(charge), copiesOf(label));
  }

  departed(frame: number, charge: number): void {
    const label = this.#pool.labelOf(frame);
    this.throttle.departed(this.#costOf(charge), copiesOf(label), this.#floods.pay(label));
  }

  /** A frame that was queued under another overhead must still cost something. */
  #costOf(charge: number): number {
    return Math.max(1, charge + this.#surcharge);
  }
}
