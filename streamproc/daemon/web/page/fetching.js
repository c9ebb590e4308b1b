// Asking the daemon. The newest answer from each address is kept, so that the page works on without it.

import { unpack } from "./picture.js";

const TIMEOUT_MS = 90000;
const MOST_KEPT = 64;

const kept = new Map();

/** The daemon's answer that it cannot give something, with its cause. */
export class Refusal {
  constructor(cause) {
    this.cause = cause;
  }
}

export async function ask(address, timeoutMs = TIMEOUT_MS) {
  const response = await fetch(address, { signal: AbortSignal.timeout(timeoutMs) });
  if (!response.ok) return new Refusal(await response.text());
  const isJson = response.headers.get("Content-Type").startsWith("application/json");
  return isJson ? response.json() : unpack(await response.arrayBuffer());
}

/** Asks only if the answer that is kept has another `version`. Answers that share a `slot` replace each other. */
export async function fetched(address, version, slot = address) {
  const key = `${address} ${version}`;
  const entry = kept.get(slot)?.key === key ? kept.get(slot) : { key, answer: await ask(address) };
  kept.delete(slot);
  kept.set(slot, entry);
  if (kept.size > MOST_KEPT) kept.delete(kept.keys().next().value);
  return entry.answer;
}
