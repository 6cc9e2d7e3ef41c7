/**
 * Joins a flow's fq_codel queues to its mailbox, which is first in, first out.
 *
 * Grants are treated as bytes. The mailbox holds requests for as many bytes as are waiting, and
 * what the arbiter grants is spent on whichever frames the queues pick. What is left over, at most
 * one frame's worth, is carried as credit. So every byte that leaves was granted, and nothing that
 * a flow does with its share can cost another flow anything.
 *
 * @module
 */

import type { Mailbox } from "../../arbiter/mailbox.ts";
import { Verdict, type VerdictTaker } from "../../arbiter/verdicts.ts";
import { SEND_BATCH } from "../../ports/contract.ts";
import { Drop } from "../../ports/drops.ts";
import { TICK, ticksIn } from "../recent.ts";
import type { Placement } from "./classifier.ts";
import { Fifo } from "./entries.ts";
import { FqCodel, type FrameOwner } from "./fq_codel.ts";

/** A flow has a backlog when its frames wait this many ticks. Without one it needs no qdisc. */
export const BACKLOG_DELAY: number = ticksIn(100e-6);

/**
 * Drops leave requests behind. When no frame is left, up to this many are granted and wasted. More
 * are withdrawn, which is dearer, as the link then needs a new scheduler.
 */
const MAX_WASTED_REQUESTS = 4;
/** CoDel's target is never less than the time that this many full frames take at the flow's rate. */
const LEAST_TARGET_FRAMES = 1.5;
/** A frame's own time shortens the target to no fewer full frames, or TCP could not fill a link. */
const SHORTEST_WAIT_FRAMES = 4;
/** Ticks, over two minutes. Keeps every time within 32 bits. */
const LONGEST_FRAME_TIME = 1 << 29;
/** A target that no delay reaches. */
const NEVER = 0x7fffffff;

export interface QdiscSettings {
  /** CoDel's, in seconds. A target of `Infinity` turns CoDel off. */
  readonly target: number;
  readonly interval: number;
  /** The link's, in bit/s. */
  readonly rate: number;
  /** The charge of the longest frame that is not offloaded. */
  readonly fullFrame: number;
}

/** A frame and the bytes that it counts for. */
export interface Waiting {
  readonly frame: number;
  readonly charge: number;
}

/** Decides when a qdisc may make a request. */
export interface Gate {
  /** Returns how many bytes, up to `most`, may be requested now. After 0, it calls `request` later. */
  allow(most: number): number;
  /** A light connection's frame waits for the next request, which should not wait for a batch. */
  hurry(): void;
}

export class Qdisc implements VerdictTaker {
  readonly queues: FqCodel;
  mailbox: Mailbox;
  gate: Gate | undefined = undefined;
  /** How many of the mailbox's requests are for its frames. They are the oldest ones. */
  requests = 0;
  /** Frames that have been picked and paid for, and that the receiver has yet to take. */
  readonly ready = new Fifo();
  readyFrames = 0;
  /** Whether the latest grants came fast enough that the frames left are no backlog. */
  isKeepingUp = false;

  /** The sum of its requests. */
  #requested = 0;
  #credit = 0;
  /** How many of the frames that it picks next the link's algorithm wants marked. */
  #marksDue = 0;
  /** The largest charge since it was last empty. The link's algorithm expects no larger request. */
  #longestRequest = 0;
  #grantedAt = 0;
  #fullFrame = 0;
  #target = 0;
  #interval = 0;
  // The flow's rate is measured over windows of one interval.
  #windowStart = 0;
  #windowBytes = -0;

  constructor(mailbox: Mailbox, owner: FrameOwner) {
    this.mailbox = mailbox;
    this.queues = new FqCodel(owner);
  }

  configure({ target, interval, rate, fullFrame }: QdiscSettings): void {
    this.#target = target === Infinity ? NEVER : ticksIn(target);
    this.#interval = ticksIn(interval);
    this.#fullFrame = fullFrame;
    this.#setTarget(Math.min(LONGEST_FRAME_TIME, fullFrame * 8e9 / rate / TICK) | 0);
  }

  get frames(): number {
    return this.queues.frames + this.readyFrames;
  }

  /** Whether it has neither frames nor requests. */
  get isEmpty(): boolean {
    return this.frames === 0 && this.requests === 0;
  }

  /** Whether it has asked for all of its frames, which a small mailbox or the gate may prevent. */
  get hasRequestedAll(): boolean {
    return this.unrequestedBytes <= 0;
  }

  get unrequestedBytes(): number {
    return this.queues.bytes - this.#requested - this.#credit;
  }

  /** The length of its next request, if it has one to make. */
  get nextRequest(): number {
    return Math.min(this.unrequestedBytes, this.#longestRequest);
  }

  /** The bytes that it has requested, and that have neither left nor lapsed. */
  get reservedBytes(): number {
    return this.#requested + this.#credit + this.ready.bytes;
  }

  /** Queues a frame that arrived at the tick `now`, and asks for it. */
  add(frame: number, charge: number, now: number, placement: Placement, inFront = false): void {
    this.queue(frame, charge, now, placement, inFront);
    this.request();
  }

  /** Like {@link add}, but the caller must follow the last frame with {@link request}. */
  queue(frame: number, charge: number, now: number, placement: Placement, inFront: boolean): void {
    if (this.isEmpty) this.#start(now);
    this.#longestRequest = Math.max(this.#longestRequest, charge);
    if (inFront) this.queues.addInFront(frame, charge, now, placement.classIndex);
    else this.queues.add(frame, charge, now, placement);
  }

  /** Asks for the bytes that neither its credit nor the requests left by drops cover. */
  request(): void {
    const { mailbox, gate } = this;
    let missing = this.unrequestedBytes;
    while (missing > 0 && mailbox.queued < mailbox.block.slots) {
      const most = Math.min(missing, this.#longestRequest);
      const length = gate === undefined ? most : gate.allow(most);
      if (length === 0) return;
      mailbox.request(length);
      this.requests++;
      this.#requested += length;
      missing -= length;
    }
  }

  /**
   * Takes over the oldest request of the mailbox that is not yet its own, and returns its length.
   * The caller adds that request's frame to {@link queues}.
   */
  adoptRequest(now: number): number {
    if (this.isEmpty) this.#start(now);
    const length = this.mailbox.lengthAt(this.requests++);
    this.#requested += length;
    this.#longestRequest = Math.max(this.#longestRequest, length);
    return length;
  }

  /**
   * Like a grant, a verdict is about bytes. A drop takes as many from the longest queue, unless
   * other drops have left requests over. A mark goes to the next frame that is picked. Call
   * {@link requestRest} after the last verdict.
   */
  takeVerdict(index: number, verdict: Verdict): boolean {
    if (verdict === Verdict.Mark) {
      this.#marksDue++;
      return true;
    }
    const { queues } = this;
    const length = this.mailbox.lengthAt(index);
    const left = Math.max(queues.bytes, this.#requested + this.#credit) - length;
    this.requests--;
    this.#requested -= length;
    while (queues.bytes > left && queues.dropFromLongest(Drop.Algorithm));
    return false;
  }

  /** Asks for the frames that are not yet requested. */
  requestRest(): void {
    if (this.queues.frames === 0) this.#credit = this.#marksDue = 0;
    else this.request();
  }

  /** Picks as many frames as its grants pay for, and puts them in {@link ready}. */
  spendGrants(now: number): void {
    // Frames are picked as late as possible, so none are while the receiver is behind.
    if (this.readyFrames > 0) return;
    const granted = this.#collectGrants();
    const { queues } = this;
    // Bulk frames leave the last grant unspent while another is to come. A frame of a new queue,
    // such as a ping, can then leave as it arrives.
    const kept = this.requests > 0 || !this.hasRequestedAll ? 1 : 0;
    for (const most = SEND_BATCH; this.readyFrames < most;) {
      const entry = queues.take(now, this.#credit, this.#credit - kept);
      if (entry < 0) break;
      if (this.#marksDue > 0) {
        this.#marksDue--;
        if (!queues.markOrDrop(entry, Drop.Algorithm)) continue;
      }
      this.#credit -= queues.entries.chargeOf(entry);
      queues.entries.push(this.ready, entry);
      this.readyFrames++;
    }
    if (this.gate !== undefined && this.#isLightFrameWaiting) this.gate.hurry();
    if (granted > 0) this.#measureRate(now, granted);
    if (queues.frames === 0) this.#giveUpGrants();
  }

  /** Bulk connections' queues are often new too, but their frames are full. */
  get #isLightFrameWaiting(): boolean {
    const { wantedByNew } = this.queues;
    return this.requests === 0 && wantedByNew > 0 && 2 * wantedByNew < this.#fullFrame;
  }

  /** Removes the oldest frame of {@link ready}, and returns its class. */
  releaseReady(): number {
    const { entries } = this.queues;
    const entry = entries.shift(this.ready);
    this.readyFrames--;
    entries.free(entry);
    return entries.classOf(entry);
  }

  /**
   * Removes every frame, and returns them oldest first. Its requests stay, for frames that are put
   * back in {@link queues}. Allocates, so it is for changes only.
   */
  takeAll(): Waiting[] {
    const { entries } = this.queues;
    const all: number[] = [];
    this.#credit += this.ready.bytes;
    for (; this.readyFrames > 0; this.readyFrames--) all.push(entries.shift(this.ready));
    return [...all, ...this.queues.takeAll()].map((entry) => {
      entries.free(entry);
      return { frame: entries.frameOf(entry), charge: entries.chargeOf(entry) };
    });
  }

  /** Takes back every request in the mailbox, and gives up its credit. */
  withdraw(): void {
    this.mailbox.withdraw();
    this.requests = this.#requested = this.#credit = 0;
  }

  /** Turns its granted requests into credit, and returns their bytes. */
  #collectGrants(): number {
    const { mailbox } = this;
    const count = Math.min(mailbox.granted, this.requests);
    if (count === 0) return 0;
    if (this.#credit > this.#longestRequest) {
      // Large grants are being spent on small frames, a batch at a time.
      mailbox.reportAttempt();
      return 0;
    }
    let bytes = 0;
    for (let index = 0; index < count; index++) bytes += mailbox.lengthAt(index);
    mailbox.release(count);
    this.requests -= count;
    this.#requested -= bytes;
    this.#credit += bytes;
    this.request();
    return bytes;
  }

  /** Nothing is left to send, and grants are never saved up. */
  #giveUpGrants(): void {
    this.#credit = this.#marksDue = 0;
    const { requests } = this;
    if (requests > MAX_WASTED_REQUESTS && requests === this.mailbox.queued) this.withdraw();
  }

  #start(now: number): void {
    this.#windowStart = this.#grantedAt = now;
    this.#windowBytes = this.#longestRequest = 0;
    this.isKeepingUp = false;
  }

  #measureRate(now: number, granted: number): void {
    const { bytes } = this.queues;
    this.isKeepingUp = bytes > 0 && bytes * (now - this.#grantedAt | 0) < BACKLOG_DELAY * granted;
    this.#grantedAt = now;
    this.#windowBytes += granted;
    const elapsed = now - this.#windowStart | 0;
    if (elapsed >= 0 && elapsed < this.#interval) return;
    const frameTime = Math.abs(elapsed) * this.#fullFrame / this.#windowBytes;
    this.#setTarget(Math.min(LONGEST_FRAME_TIME, frameTime) | 0);
    this.#windowStart = now;
    this.#windowBytes = 0;
  }

  /**
   * The target covers a full frame's time at the flow's rate, besides its wait. A slow flow gets a
   * longer target, and an interval that is longer by as much.
   */
  #setTarget(frameTime: number): void {
    const { codel } = this.queues;
    const target = this.#target;
    const spare = Math.max(0, target - SHORTEST_WAIT_FRAMES * frameTime);
    const wait = target === NEVER ? NEVER : target - Math.min(frameTime, spare) | 0;
    codel.target = Math.max(wait, LEAST_TARGET_FRAMES * frameTime | 0);
    codel.interval = this.#interval + Math.max(0, codel.target - target);
  }
}
