/** What each class of one flow has sent, and has had marked or dropped. */

import { roll } from "../common/dice.ts";
import type { TrafficClass } from "../net/classes.ts";
import type { FlowLink } from "./flow_link.ts";
import type { ClassReport } from "./plan.ts";
import type { Pool } from "./pool.ts";
import type { Classifier } from "./qdisc/classifier.ts";
import { RecentRecord } from "./recent.ts";

/** A window is 2^12 ticks, about a millisecond. */
const WINDOW_SHIFT = 12;
/** The most frames without a backlog whose headers are read in one window. The rest are sampled. */
const READ_PER_WINDOW = 256;
/** After a window with more frames than this, the next is sampled from its start. */
const FAST_WINDOW = 4096;
/** The mean gap between samples. A sample in each batch would cost a flow 2% of its speed. */
const FRAMES_PER_SAMPLE = 256;

class Counters {
  readonly recent = new RecentRecord();
  marked = 0;
  dropped = 0;
}

export class ClassCounters {
  readonly pool: Pool;
  readonly link: FlowLink;
  readonly classifier: Classifier;
  #classes: readonly TrafficClass[];
  /** By class. Most flows use few classes, so each is made on first use. */
  #counters: (Counters | undefined)[];
  #window = 0;
  /** The frames that left without a backlog in this window, and in the one just before it. */
  #inWindow = 0;
  #inLastWindow = 0;
  /** How many frames to pass over before the next sample. */
  #gap = FRAMES_PER_SAMPLE >> 1;
  #dice = 0;

  constructor(pool: Pool, link: FlowLink, classifier: Classifier) {
    this.pool = pool;
    this.link = link;
    this.classifier = classifier;
    this.#classes = link.context.classes;
    this.#counters = this.#classes.map(() => undefined);
  }

  /** Takes up the thread's new classes. One that keeps its name keeps its counts. */
  followClasses(): void {
    const byName = new Map(this.#classes.map(({ name }, index) => [name, this.#counters[index]]));
    this.#classes = this.link.context.classes;
    this.#counters = this.#classes.map(({ name }) => byName.get(name));
  }

  countMark(classIndex: number): void {
    this.#of(classIndex).marked++;
  }

  countDrop(classIndex: number): void {
    this.#of(classIndex).dropped++;
  }

  /** Counts a frame that is leaving, and that stands for `count` frames like it. */
  countSent(frame: number, classIndex: number, count: number): void {
    const { recent } = this.#of(classIndex);
    const { tick, period } = this.link.context;
    recent.enter(period);
    recent.addBytes(count * this.pool.lengthOf(frame));
    recent.addDelays(tick - this.pool.stampOf(frame) | 0, count);
  }

  /** Counts frames that left without a backlog, so that nothing has classified them. */
  countUnclassified(frames: Int32Array, start: number, end: number): void {
    const count = end - start;
    const window = this.link.context.tick >> WINDOW_SHIFT;
    if (window !== this.#window) {
      this.#inLastWindow = window === this.#window + 1 ? this.#inWindow : 0;
      this.#inWindow = 0;
      this.#window = window;
    }
    this.#inWindow += count;
    if (this.#inWindow <= READ_PER_WINDOW && this.#inLastWindow <= FAST_WINDOW) {
      for (let at = start; at < end; at++) this.#classifyAndCount(frames[at], 1);
      return;
    }
    let at = start + this.#gap;
    for (; at < end; at += this.#nextGap()) this.#classifyAndCount(frames[at], FRAMES_PER_SAMPLE);
    this.#gap = at - end;
  }

  /** Gaps vary, or samples could keep falling on the same connection of a regular pattern. */
  #nextGap(): number {
    this.#dice = roll(this.#dice);
    return FRAMES_PER_SAMPLE / 2 + (this.#dice >>> 16) % (FRAMES_PER_SAMPLE + 1) | 0;
  }

  report(): ClassReport[] {
    return this.#counters.flatMap((counters, index) => {
      if (counters === undefined) return [];
      const { name, weight, priority } = this.#classes[index];
      const { marked, dropped } = counters;
      const recent = counters.recent.summarize(this.link.context.period);
      return [{ name, weight, priority, marked, dropped, recent }];
    });
  }

  #classifyAndCount(frame: number, count: number): void {
    const { pool, classifier } = this;
    classifier.classify(frame, pool.lengthOf(frame), this.link, pool.removedPcpOf(frame));
    this.countSent(frame, classifier.classIndex, count);
  }

  #of(classIndex: number): Counters {
    return this.#counters[classIndex] ??= new Counters();
  }
}
