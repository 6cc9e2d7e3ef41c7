/** For figures that only real time can show, on a machine that may be busy with other work. */

import { allowedCpus } from "../../ffi/thread.ts";

const TRIES_TO_JUDGE = 3;
const MOST_DISCARDED = 3;

/** Starts to watch the machine. The function that it returns gives the seconds lost since. */
export type Disturbance = () => () => number;

/** Seconds that the CPUs which this process may use have spent in some columns of /proc/stat. */
function cpuSeconds(...columns: number[]): number {
  const stat = Deno.readTextFileSync("/proc/stat");
  const rows = allowedCpus().map((cpu) => stat.match(`cpu${cpu} (.*)`)![1].split(" "));
  return rows.flatMap((row) => columns.map((at) => row[at] / 100)).reduce((sum, n) => sum + n);
}

const [USER, NICE, SYSTEM, STEAL] = [0, 1, 2, 7];

/** Steal time: the seconds for which the host has taken those CPUs away. */
export function stolenSeconds(): number {
  return cpuSeconds(STEAL);
}

/** By thread, the seconds that it has waited for a CPU. */
function waitsOf(pid: number): [string, number][] {
  return [...Deno.readDirSync(`/proc/${pid}/task`)].flatMap(({ name }) => {
    try {
      const [, waited] = Deno.readTextFileSync(`/proc/${pid}/task/${name}/schedstat`).split(" ");
      return [[name, waited / 1e9]];
    } catch {
      return []; // The thread has just ended.
    }
  });
}

/** Steal time, plus the longest total for which one thread of these processes waited for a CPU. */
export function waitForCpu(...pids: number[]): Disturbance {
  return () => {
    const [stolen, before] = [stolenSeconds(), new Map(pids.flatMap(waitsOf))];
    const waits = () => pids.flatMap(waitsOf).map(([id, now]) => now - (before.get(id) ?? 0));
    return () => stolenSeconds() - stolen + Math.max(...waits());
  };
}

/** CPU seconds of this process, and of its children that have ended. */
function ownSeconds(): number {
  const fields = Deno.readTextFileSync("/proc/self/stat").split(") ").at(-1)!.split(" ");
  return fields.slice(11, 15).reduce((sum, ticks) => sum + ticks / 100, 0);
}

/** Steal time, plus the CPU time of other programs. */
export const otherWork: Disturbance = () => {
  const used = () => cpuSeconds(USER, NICE, SYSTEM, STEAL) - ownSeconds();
  const before = used();
  return () => used() - before;
};

type Figures = Record<string, number>;

export interface Trial {
  /** One try. It asserts for itself whatever must hold however busy the machine is. */
  measure(): Promise<Figures>;
  readonly disturbance: Disturbance;
  /** A try is discarded if it was disturbed for more than this fraction of its time. */
  readonly tolerance: number;
  /** Asserts on the median of each figure. */
  judge(medians: Figures): void;
}

/**
 * Judges the median of three tries, in a step of `test`. Whether a try counts never depends on its
 * figures. If the machine disturbs too many, the step is reported as ignored.
 */
export async function judgeMedian(test: Deno.TestContext, name: string, trial: Trial) {
  const kept: Figures[] = [];
  const discarded: string[] = [];
  while (kept.length < TRIES_TO_JUDGE && discarded.length <= MOST_DISCARDED) {
    const [start, lostSeconds] = [performance.now(), trial.disturbance()];
    const figures = await trial.measure();
    const lost = lostSeconds() * 1000 / (performance.now() - start);
    if (lost <= trial.tolerance) kept.push(figures);
    else discarded.push(`${Math.round(100 * lost)}%`);
  }
  const ignore = kept.length < TRIES_TO_JUDGE;
  const median = (key) => kept.map((one) => one[key]).sort((a, b) => a - b)[kept.length >> 1];
  await test.step({
    name: ignore ? `${name} (needs a quieter machine: lost ${discarded.join(", ")})` : name,
    ignore,
    fn: () => trial.judge(Object.fromEntries(Object.keys(kept[0]).map((k) => [k, median(k)]))),
  });
}
