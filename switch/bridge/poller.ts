/**
 * Which of a thread's ports to ask for frames. Busy ones are polled on every pass. Quiet ones are
 * parked, and cost one system call for all of them now and then, or none while the thread sleeps.
 *
 * @module
 */

import { clearEvent } from "../../ffi/file.ts";
import { PollSet } from "../../ffi/poll.ts";
import type { SystemClock } from "../../ffi/thread.ts";
import { MAX_CLIENTS } from "../arbiter/board.ts";
import type { Clock } from "../arbiter/link_clock.ts";
import { Tempo } from "../arbiter/tempo.ts";
import type { Driver } from "../ports/port.ts";
import type { Ingress } from "./ingress.ts";

const MAX_WAKE_FDS = 16;
/** Nanoseconds between two looks at the parked ports while busy, and more for each descriptor. */
const LOOK_INTERVAL = 20e3;
const LOOK_INTERVAL_PER_FD = 1e3;
const LONGEST_SLEEP = 999e6;

export class Receiver {
  isParked = false;
  readonly tempo: Tempo;

  constructor(readonly ingress: Ingress, readonly driver: Driver, clock: Clock) {
    this.tempo = new Tempo(clock);
  }
}

export class Poller {
  readonly clock: SystemClock;
  readonly bellFd: number;
  readonly polled: Receiver[] = [];
  polledCount = 0;
  /** When the thread must be awake, whatever else happens. */
  wakeAt = Infinity;
  /** When the first parked port is due. */
  #dueAt = Infinity;
  #lookAt = 0;
  #all: Receiver[] = [];
  readonly #fds = new PollSet(MAX_CLIENTS * MAX_WAKE_FDS + 1);
  #isListStale = true;

  /** `bellFd` is readable when another thread wants this one awake. */
  constructor(clock: SystemClock, bellFd: number) {
    this.clock = clock;
    this.bellFd = bellFd;
  }

  add(receiver: Receiver): void {
    this.#all.push(receiver);
    this.#unpark(receiver);
  }

  remove(ingress: Ingress): void {
    this.#all = this.#all.filter((receiver) => receiver.ingress !== ingress);
    this.polled.length = 0;
    this.polledCount = this.polled.push(...this.#all.filter(({ isParked }) => !isParked));
    this.#isListStale = true;
  }

  /** Parks the `index`th polled port, whose place the last one takes, unless it has frames. */
  tryToPark(index: number): boolean {
    const receiver = this.polled[index];
    if (!receiver.driver.park()) return false;
    receiver.isParked = true;
    this.polled[index] = this.polled[--this.polledCount];
    this.#dueAt = Math.min(this.#dueAt, receiver.driver.dueAt);
    this.#isListStale = true;
    return true;
  }

  /** Takes up polling the parked ports that have frames or are due, if it is time to look. */
  lookAtParked(): void {
    const { now } = this.clock;
    if (now >= this.#dueAt) this.#unparkDue();
    if (now < this.#lookAt) return;
    this.#listFds();
    if (this.#fds.count > 1) this.#wait(0);
    this.#lookAt = now + LOOK_INTERVAL + LOOK_INTERVAL_PER_FD * this.#fds.count;
  }

  /** Brings {@link wakeAt} forward to when the first parked port is due. */
  mindDuePorts(): void {
    this.wakeAt = Math.min(this.wakeAt, this.#dueAt);
  }

  /** Sleeps until {@link wakeAt}, a frame or the bell. */
  sleep(): void {
    this.#listFds();
    this.#wait(Math.max(0, Math.min(LONGEST_SLEEP, this.wakeAt - this.clock.now)) | 0);
    this.clock.read();
    this.#lookAt = this.clock.now + LOOK_INTERVAL;
  }

  #listFds(): void {
    if (!this.#isListStale) return;
    this.#isListStale = false;
    this.#fds.count = 0;
    this.#fds.add(this.bellFd);
    for (let at = 0; at < this.#all.length; at++) {
      const { isParked, driver: { wakeFds } } = this.#all[at];
      if (isParked) { for (let fd = 0; fd < wakeFds.length; fd++) this.#fds.add(wakeFds[fd]); }
    }
  }

  #wait(nanoseconds: number): void {
    const fds = this.#fds;
    if (!fds.wait(nanoseconds)) return;
    if (fds.isReady(0)) clearEvent(this.bellFd);
    for (let at = 0, index = 1; at < this.#all.length; at++) {
      const receiver = this.#all[at];
      if (!receiver.isParked) continue;
      let isReady = false;
      for (const end = index + receiver.driver.wakeFds.length; index < end; index++) {
        isReady ||= fds.isReady(index);
      }
      if (isReady) this.#unpark(receiver);
    }
  }

  #unparkDue(): void {
    this.#dueAt = Infinity;
    for (let at = 0; at < this.#all.length; at++) {
      const receiver = this.#all[at];
      if (!receiver.isParked) continue;
      if (receiver.driver.dueAt <= this.clock.now) this.#unpark(receiver);
      else this.#dueAt = Math.min(this.#dueAt, receiver.driver.dueAt);
    }
  }

  #unpark(receiver: Receiver): void {
    receiver.isParked = false;
    receiver.driver.unpark();
    this.polled[this.polledCount++] = receiver;
    this.#isListStale = true;
  }
}
