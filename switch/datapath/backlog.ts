/**
 * The frames of a flow that has fallen behind on an `fq_codel` link, or whose sender has a limit.
 * This is the part that touches their bytes; the choices are made in qdisc/ and limit/.
 *
 * @module
 */

import type { Mailbox } from "../arbiter/mailbox.ts";
import { isEcnCapable, markCongestion } from "../net/ecn.ts";
import { longestFrame } from "../net/frame.ts";
import { Drop } from "../ports/drops.ts";
import type { ClassCounters } from "./class_counters.ts";
import type { FlowLink } from "./flow_link.ts";
import type { HeldFrames } from "./held_frames.ts";
import { Metering } from "./metering.ts";
import type { Classifier } from "./qdisc/classifier.ts";
import type { FrameOwner } from "./qdisc/fq_codel.ts";
import { Qdisc } from "./qdisc/qdisc.ts";
import { isFull, isFullOfNonIp, type Queueing } from "./queueing.ts";
import type { Sender } from "./sender.ts";

/** The bytes of the largest IP datagram, with the headers of its fragments. */
const FRAGMENTED_DATAGRAM = 72 * 1024;

export class Backlog implements FrameOwner {
  readonly held: HeldFrames;
  readonly link: FlowLink;
  readonly classifier: Classifier;
  readonly qdisc: Qdisc;
  /** Undefined unless classes are declared. */
  classCounters: ClassCounters | undefined = undefined;
  /** Undefined unless the sender has a limit. */
  metering: Metering | undefined = undefined;
  /**
   * Whether new frames come here. If not, they wait in the mailbox in order of arrival, behind
   * whatever is still here.
   */
  takesArrivals = false;
  /** Frames that it has marked for ECN. */
  marked = 0;
  readonly #sender: Sender;
  #queueing: Queueing;
  /** Whether all frames share one queue, as they do under a limit with `fifo`. */
  #keepsOrder = false;
  /** How many more bytes of fragments {@link #goesInFront} lets through. */
  #frontAllowance = 0;

  /** Follow with {@link configure}. */
  constructor(held: HeldFrames, link: FlowLink, sender: Sender, mailbox: Mailbox) {
    this.held = held;
    this.link = link;
    this.classifier = sender.classifier;
    this.#sender = sender;
    this.#queueing = link.queueing;
    this.qdisc = new Qdisc(mailbox, this);
    this.qdisc.queues.setClasses(link.context.classes);
  }

  configure(mailbox: Mailbox, queueing: Queueing, counters: ClassCounters | undefined): void {
    const { qdisc, link } = this;
    const { queue: { target, interval }, isFqCodel, rate } = this.#queueing = queueing;
    const fullFrame = longestFrame(link.mtu) + link.overhead;
    this.classCounters = counters;
    qdisc.mailbox = mailbox;
    // What is left here when a link turns to `fifo` must not be dropped by CoDel.
    qdisc.configure({ target: isFqCodel ? target : Infinity, interval, rate, fullFrame });
    const keptOrder = this.#keepsOrder;
    this.#keepsOrder = !isFqCodel && (keptOrder || this.#sender.limited !== undefined);
    this.#followLimits();
    if (this.#keepsOrder !== keptOrder) this.sortAgain(() => true);
  }

  #followLimits(): void {
    const { qdisc, link, held } = this;
    const { limited } = this.#sender;
    if (this.metering?.suits(limited) === false) this.metering = qdisc.gate = undefined;
    if (limited === undefined) return qdisc.request();
    const isNew = this.metering === undefined;
    const metering = this.metering ??= new Metering(limited, qdisc, held.pool, link.id);
    metering.configure(limited, link, this.#queueing.queue);
    if (isNew) {
      qdisc.gate = metering.throttle;
      this.takeOver();
      for (const { frame, charge } of qdisc.takeAll()) {
        metering.adopted(frame, charge);
        this.#place(frame, charge);
      }
    }
    // What it asked for under a higher limit, or under none, must be asked for again.
    if ((isNew || metering.throttle.isOverWindow) && !qdisc.isEmpty) qdisc.withdraw();
    metering.throttle.settle();
    qdisc.request();
  }

  /** Takes over the frames that wait in the mailbox, and those that arrive from now on. */
  takeOver(keeps?: (frame: number) => boolean): void {
    const { qdisc } = this;
    const { mailbox } = qdisc;
    while (qdisc.requests < mailbox.queued) {
      const frame = mailbox.ticketAt(qdisc.requests);
      const charge = qdisc.adoptRequest(this.link.context.tick);
      if (keeps === undefined || keeps(frame)) this.#place(frame, charge);
    }
    qdisc.isKeepingUp = false;
    this.#frontAllowance = FRAGMENTED_DATAGRAM;
    this.takesArrivals = true;
  }

  /**
   * Makes space for a new frame, at the cost of the longest queue. Returns false, with the new frame
   * counted as dropped, if it cannot.
   */
  makeRoom(length: number): boolean {
    const { held } = this;
    const { queue, isFqCodel } = this.#queueing;
    // No more than the frame needs, or lowering a limit would cost all the frames above it at once.
    const enough = held.bytes - length;
    while (held.bytes > enough) {
      const hasSpace = !isFull(queue, held.count, held.bytes);
      if (hasSpace && held.spareBuffers(queue.assuredFrames) > 0) break;
      const reason = hasSpace ? Drop.NoBuffer : Drop.QueueFull;
      held.overflowed = true;
      if (isFqCodel && this.qdisc.queues.dropFromLongest(reason)) continue;
      held.refuse(1, reason);
      return false;
    }
    return true;
  }

  /** Queues a frame that {@link makeRoom} allowed. */
  add(frame: number, charge: number): void {
    this.#classify(frame);
    if (this.#isOverFifoSize()) {
      this.classCounters?.countDrop(this.classifier.classIndex);
      return this.held.refuse(1, Drop.QueueFull);
    }
    this.held.hold(frame, this.link.context.tick);
    this.metering?.arrived(frame, charge);
    this.qdisc.add(
      frame,
      charge,
      this.link.context.tick,
      this.classifier,
      this.#goesInFront(charge),
    );
  }

  /** Queues a run of new frames that no other flow shares. Frees those that it drops. */
  addAll(frames: Int32Array, lengths: Int32Array, start: number, end: number): void {
    const { held, classifier, qdisc, link } = this;
    const { overhead, context: { tick } } = link;
    const count = end - start;
    if (this.#keepsOrder || !this.#hasRoomFor(count)) {
      return this.#addEach(frames, lengths, start, end);
    }
    const before = held.bytes;
    held.holdAll(frames, lengths, start, end, tick);
    this.metering?.arrivedAll(frames, start, end, held.bytes - before + count * overhead);
    for (let at = start; at < end; at++) {
      classifier.classify(frames[at], lengths[at], link, 0);
      if (this.#isOverFifoSize()) {
        this.drop(frames[at], classifier.classIndex, Drop.QueueFull);
        held.overflowed = true;
      } else {
        const charge = lengths[at] + overhead;
        qdisc.queue(frames[at], charge, tick, classifier, this.#goesInFront(charge));
      }
    }
    qdisc.request();
  }

  /**
   * Whether the new frame just classified may be the rest of a datagram whose first fragment left,
   * unread, before the backlog began. Its connection is then unknown, so nothing may overtake it.
   * Only one datagram's worth goes in front, or stray fragments could starve the flow.
   */
  #goesInFront(charge: number): boolean {
    if (!this.classifier.isOrphan || this.#frontAllowance <= 0) return false;
    this.#frontAllowance -= charge;
    return true;
  }

  #addEach(frames: Int32Array, lengths: Int32Array, start: number, end: number): void {
    const { pool } = this.held;
    for (let at = start; at < end; at++) {
      pool.setLength(frames[at], lengths[at]);
      if (this.makeRoom(lengths[at])) this.add(frames[at], lengths[at] + this.link.overhead);
      pool.abandon(frames[at]);
    }
  }

  /** Whether the frame just classified is not IP, and finds no room among such frames. */
  #isOverFifoSize(): boolean {
    if (this.classifier.isIp) return false;
    return isFullOfNonIp(this.#queueing.queue, this.qdisc.queues, this.link.overhead);
  }

  #hasRoomFor(count: number): boolean {
    const { held } = this;
    const { queue } = this.#queueing;
    return held.count + count <= queue.frames &&
      held.bytes + count * held.pool.smallLength <= queue.bytes &&
      held.spareBuffers(queue.assuredFrames) >= count;
  }

  /** Lists up to `most` frames that may be sent now, from `start` on. Returns how many. */
  offer(frames: Int32Array, start: number, most: number): number {
    const { qdisc } = this;
    const { entries } = qdisc.queues;
    qdisc.spendGrants(this.link.context.tick);
    this.metering?.throttle.settle();
    this.#stepAsideIfNotNeeded();
    const count = Math.min(most, qdisc.readyFrames);
    for (let at = 0, entry = qdisc.ready.head; at < count; at++, entry = entries.next(entry)) {
      frames[start + at] = entries.frameOf(entry);
    }
    return count;
  }

  /** The first frames that it offered, listed from `start` to `end`, have been sent. */
  departed(frames: Int32Array, start: number, end: number): void {
    const { qdisc, metering } = this;
    for (let at = start; at < end; at++) {
      metering?.departed(frames[at], qdisc.queues.entries.chargeOf(qdisc.ready.head));
      const classIndex = qdisc.releaseReady();
      this.classCounters?.countSent(frames[at], classIndex, 1);
    }
    metering?.throttle.settle();
    this.#stepAsideIfNotNeeded();
  }

  /** Sorts all of the flow's frames again, by the present classes, and keeps those that pass. */
  sortAgain(keeps: (frame: number) => boolean): void {
    const { qdisc } = this;
    const waiting = qdisc.takeAll();
    qdisc.queues.setClasses(this.link.context.classes);
    for (const { frame, charge } of waiting) if (keeps(frame)) this.#place(frame, charge);
    this.takeOver(keeps);
    if (qdisc.frames > 0) return;
    this.takesArrivals = this.metering !== undefined;
    qdisc.withdraw();
    this.metering?.throttle.settle();
  }

  /** Call after the qdisc has taken verdicts, which may have freed slots or left it empty. */
  followVerdicts(): void {
    this.qdisc.requestRest();
    this.metering?.throttle.settle();
    this.#stepAsideIfNotNeeded();
  }

  /** The class under which to count a frame that waits in the mailbox. */
  classOf(frame: number): number {
    if (this.classCounters === undefined) return 0;
    this.#classify(frame);
    return this.classifier.classIndex;
  }

  drop(frame: number, classIndex: number, reason: Drop): void {
    this.classCounters?.countDrop(classIndex);
    this.held.drop(frame, reason);
  }

  mark(frame: number, classIndex: number): number {
    const { held, classifier: { headers } } = this;
    const length = held.pool.lengthOf(frame);
    headers.read(frame, length);
    if (!this.#queueing.queue.ecn || !isEcnCapable(headers)) return -1;
    const own = held.makePrivate(frame);
    if (own < 0) return -1;
    if (own !== frame) headers.read(own, length);
    markCongestion(headers);
    this.marked++;
    this.classCounters?.countMark(classIndex);
    return own;
  }

  /** Queues a frame that has been waiting already. */
  #place(frame: number, charge: number): void {
    const { classifier, qdisc: { queues } } = this;
    const stamp = this.held.pool.stampOf(frame);
    this.#classify(frame);
    // The start of its datagram has left, and its connection's later frames must not overtake it.
    if (classifier.isOrphan) queues.addInFront(frame, charge, stamp, classifier.classIndex);
    else queues.add(frame, charge, stamp, classifier);
  }

  #classify(frame: number): void {
    const { pool } = this.held;
    if (this.#keepsOrder) return this.classifier.skip();
    this.classifier.classify(frame, pool.lengthOf(frame), this.link, pool.removedPcpOf(frame));
  }

  /** Lets new frames skip the sorting. Its own requests must all be ahead of theirs. */
  #stepAsideIfNotNeeded(): void {
    const { qdisc } = this;
    if (this.metering !== undefined) return;
    const isNeeded = this.#queueing.isFqCodel && !qdisc.isEmpty && !qdisc.isKeepingUp;
    if (!isNeeded && qdisc.hasRequestedAll) this.takesArrivals = false;
  }
}
