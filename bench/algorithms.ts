/** What an enqueue and a dequeue cost in each algorithm, beside DRR. */

import { timeAlgorithms } from "../plugins/check/checker.ts";
import { busyLink, type Workload } from "../plugins/check/trial.ts";
import { BUILT_IN_NAMES, locateAlgorithm } from "../plugins/loader.ts";
import { formatTable } from "../switch/cli/terminal.ts";

/** A link under load from few and many flows, and a switch's usual link, whose flows mostly idle. */
const WORKLOADS = new Map<string, Workload>([
  ...[8, 64, 512, 4096].map((flows) => [`${flows} flows`, busyLink(flows)] as const),
  ["8 of one weight", { ...busyLink(8), weights: [1] }],
  ["1 of 63, 60 B", { ...busyLink(63), lengths: [60], bursting: 1 }],
  ["1 of 63, 1514 B", { ...busyLink(63), lengths: [1514], bursting: 1 }],
  ["2 of 63, 60 B", { ...busyLink(63), lengths: [60], bursting: 2 }],
  ["2 of 63, 1514 B", { ...busyLink(63), lengths: [1514], bursting: 2 }],
]);

const urls = await Promise.all(BUILT_IN_NAMES.map(locateAlgorithm));
const samples = await timeAlgorithms(urls.map((url) => ({ url })), [...WORKLOADS.values()], 21);
const costs = samples.map((row) => row.map((all) => all.sort((a, b) => a - b)[all.length >> 1]));
const rows = [...WORKLOADS.keys()].map((name, at) => [
  name,
  ...costs.map((row) => `${row[at].toFixed(1)} (${(row[at] / costs[0][at]).toFixed(2)})`),
]);
console.log("ns for one enqueue and one dequeue (and as a multiple of drr)");
console.log(formatTable([["", ...BUILT_IN_NAMES], ...rows], "lrrrrrr").join("\n"));
