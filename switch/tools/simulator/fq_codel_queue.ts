/**
 * A simulated flow's queue under `fq_codel` or under a limit: the switch's own `Qdisc` and
 * `Throttle`. As in `Backlog`, a limited `fifo` is one queue of the qdisc, with CoDel turned off.
 *
 * @module
 */

import type { Clock } from "../../arbiter/link_clock.ts";
import type { Mailbox } from "../../arbiter/mailbox.ts";
import { isPatient, type Limiter } from "../../datapath/limit/limiter.ts";
import { Throttle } from "../../datapath/limit/throttle.ts";
import { NOT_IP } from "../../datapath/qdisc/classifier.ts";
import type { FrameOwner } from "../../datapath/qdisc/fq_codel.ts";
import { Qdisc, type QdiscSettings } from "../../datapath/qdisc/qdisc.ts";
import { isFull, isFullOfNonIp } from "../../datapath/queueing.ts";
import { TICK } from "../../datapath/recent.ts";
import { Drop } from "../../ports/drops.ts";
import type { QueueSettings } from "../../ports/spec.ts";
import { ONLY_RECEIVER } from "./entitlements.ts";
import type { Packet } from "./packet.ts";
import type { Queue, QueueOwner } from "./queue.ts";

export class FqCodelQueue implements Queue, FrameOwner {
  readonly #qdisc: Qdisc;
  readonly #throttle?: Throttle;
  readonly #keepsOrder: boolean;
  /** The qdisc knows a packet by its index here. */
  readonly #packets: Packet[] = [];
  readonly #freeIndices: number[] = [];

  constructor(
    readonly owner: QueueOwner,
    mailbox: Mailbox,
    readonly settings: QueueSettings & QdiscSettings,
    readonly clock: Clock,
    limiter?: Limiter,
  ) {
    this.#keepsOrder = settings.qdisc === "fifo";
    this.#qdisc = new Qdisc(mailbox, this);
    this.#qdisc.configure(this.#keepsOrder ? { ...settings, target: Infinity } : settings);
    this.#qdisc.gate = this.#throttle = limiter && new Throttle(limiter, this.#qdisc);
    if (this.#throttle === undefined) return;
    this.#throttle.entitle(ONLY_RECEIVER);
    this.#throttle.isPatient = isPatient(settings);
  }

  get #tick(): number {
    return this.clock.now / TICK | 0;
  }

  add(packet: Packet): boolean {
    const { length } = packet.content;
    const connection = this.#keepsOrder ? NOT_IP : packet.content.connection;
    const { queues } = this.#qdisc;
    const enough = queues.bytes - length;
    while (queues.bytes > enough && isFull(this.settings, queues.frames, queues.bytes)) {
      if (this.#keepsOrder || !queues.dropFromLongest(Drop.QueueFull)) return false;
    }
    if (connection === NOT_IP && isFullOfNonIp(this.settings, queues, 0)) return false;
    const frame = this.#freeIndices.pop() ?? this.#packets.length;
    this.#packets[frame] = packet;
    this.#throttle?.arrived(1, length, length, 1);
    this.#qdisc.add(frame, length, this.#tick, { connection, classIndex: 0 });
    return true;
  }

  drain(): void {
    const qdisc = this.#qdisc;
    if (qdisc.mailbox.hasVerdicts) {
      qdisc.mailbox.takeVerdicts(qdisc);
      qdisc.requestRest();
      this.#throttle?.settle();
    }
    for (let hasMore = !qdisc.isEmpty; hasMore;) {
      qdisc.spendGrants(this.#tick);
      hasMore = qdisc.readyFrames > 0 || qdisc.mailbox.granted > 0;
      while (qdisc.readyFrames > 0) {
        const frame = qdisc.queues.entries.frameOf(qdisc.ready.head);
        this.#throttle?.departed(this.#packets[frame].content.length, 1, true);
        qdisc.releaseReady();
        this.owner.onSent(this.#remove(frame));
      }
      this.#throttle?.settle();
    }
  }

  drop(frame: number, _classIndex: number, reason: Drop): void {
    this.owner.onDropped(this.#remove(frame), reason);
  }

  mark(frame: number): number {
    const packet = this.#packets[frame];
    packet.isMarked = this.settings.ecn && packet.content.isEcnCapable;
    return packet.isMarked ? frame : -1;
  }

  #remove(frame: number): Packet {
    this.#freeIndices.push(frame);
    return this.#packets[frame];
  }
}
