/** Keeps a port that misbehaves from flooding the log. */

import { printable } from "../errors.ts";

export type Log = (line: string) => void;

const BURST = 10;
const MS_PER_LINE = 2000;

/** Passes on a burst of lines and then one every two seconds, which says how many were held back. */
export function limited(log: Log, now: () => number = () => performance.now()): Log {
  let allowed = BURST;
  let lastAt = now();
  let heldBack = 0;
  return (line) => {
    allowed = Math.min(BURST, allowed + (now() - lastAt) / MS_PER_LINE);
    lastAt = now();
    if (allowed < 1) return void heldBack++;
    allowed--;
    log(printable(heldBack > 0 ? `${line} (and ${heldBack} more lines held back)` : line));
    heldBack = 0;
  };
}
