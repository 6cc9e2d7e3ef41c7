/** The next state of a cheap pseudo-random sequence, for the per-frame path. Use its high bits. */
export function roll(dice: number): number {
  return Math.imul(dice, 1664525) + 1013904223 | 0;
}
