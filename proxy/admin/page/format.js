// Numbers as people read them.

export const DAY_S = 86400;
export const YEAR_S = 365 * DAY_S;
const TIME_UNITS = [[YEAR_S, "y"], [86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];
const SIZE_UNITS = [[2 ** 40, "TiB"], [2 ** 30, "GiB"], [2 ** 20, "MiB"], [2 ** 10, "KiB"], [1, "B"]];
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const count = (value) => (value < 1e7 ? value.toLocaleString("en") : COMPACT.format(value));
export const percent = (share) => `${(100 * share).toFixed(1)}%`;

// Damage and wear span thirty powers of ten, depending on the curve.
export function quantity(value) {
  if (value === 0 || (value >= 0.001 && value < 1e6)) return COMPACT.format(value);
  return Number(value.toPrecision(3)).toExponential().replace("+", "");
}

const unitFor = (value, units) => units.find(([length]) => value >= length) ?? units.at(-1);
export const sizeUnit = (bytes) => unitFor(bytes, SIZE_UNITS);

function inUnits(value, units) {
  const [length, unit] = unitFor(value, units);
  const amount = value / length;
  return `${Number(amount.toFixed(amount < 10 ? 1 : 0))}\u00a0${unit}`;
}

export const duration = (seconds) => inUnits(seconds, TIME_UNITS);
export const size = (bytes) => inUnits(bytes, SIZE_UNITS);

export const dailyBytes = (bytesPerS) => `${size(bytesPerS * DAY_S)}/day`;

// Life and wear read as flashemu/wear.py writes them.
const LONGEST_LIFE_S = 1000 * YEAR_S;
const rounded = (value) => (value >= 10 ? Math.round(value) : Number(value.toPrecision(2))).toLocaleString("en");

export function life(lifeS) {
  if (lifeS > LONGEST_LIFE_S) return "over 1,000 years";
  const found = [[YEAR_S, "year"], [DAY_S, "day"], [3600, "hour"]].find(([length]) => lifeS >= length);
  if (!found) return "under an hour";
  const amount = rounded(lifeS / found[0]);
  return `${amount} ${found[1]}${amount === "1" ? "" : "s"}`;
}

export const wear = (lifeS) =>
  lifeS > LONGEST_LIFE_S ? "under 0.1% a year" : `${rounded((100 * YEAR_S) / Math.max(lifeS, 1))}% a year`;
export const shareUsed = (share) => (share > 0 && share < 0.001 ? "under 0.1%" : percent(share));

export function clock(timeS, withSeconds) {
  const style = { hour: "2-digit", minute: "2-digit", second: withSeconds ? "2-digit" : undefined };
  return new Date(1000 * timeS).toLocaleTimeString([], { ...style, hourCycle: "h23" });
}
