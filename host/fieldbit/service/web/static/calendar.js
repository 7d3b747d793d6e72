// Windows and dates, at the deployment's own UTC offset wherever the browser is.

const DAY = 86400;

export class Calendar {
  constructor({ start, period, offset }) {
    Object.assign(this, { start, period, offset });
    this.hasHours = period % DAY !== 0;
    this.aDay = Math.max(Math.round(DAY / period), 1);
  }

  iso(seconds) {
    return new Date(1000 * (seconds + this.offset)).toISOString();
  }

  day(window) {
    return this.iso(this.start + window * this.period).slice(0, 10);
  }

  moment(seconds) {
    return this.iso(seconds).slice(0, this.period % 60 ? 19 : 16).replace("T", " ");
  }

  text(window) {
    return this.hasHours ? this.moment(this.start + window * this.period) : this.day(window);
  }

  // How many windows have gone by at the start of a day, or so many days later.
  position(day, later = 0) {
    return (Date.parse(`${day}T00:00Z`) / 1000 + later * DAY - this.offset - this.start) / this.period;
  }

  // Where a choice of that day leads: the window that begins in it, at the same hour as `like`.
  onDay(day, like) {
    const first = Math.ceil(this.position(day));
    if (first >= this.position(day, 1)) return first - 1;
    return first + like - Math.ceil(this.position(this.day(like)));
  }
}

export function nearestIndex(sorted, value, key = (one) => one) {
  let [low, high] = [0, sorted.length - 1];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (key(sorted[middle]) < value) low = middle;
    else high = middle;
  }
  return high >= 0 && value - key(sorted[low]) <= key(sorted[high]) - value ? low : high;
}
