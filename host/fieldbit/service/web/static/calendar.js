// Converts between windows and dates, at the deployment's UTC offset wherever the browser is.

export const DAY_SECONDS = 86400;

// A time is in seconds since 1970, and a day is a text such as "2026-07-01".
export class Calendar {
  // Window 0 begins at the time `start`. The `period` and the UTC `offset` are in seconds.
  constructor({ start, period, offset }) {
    this.start = start;
    this.period = period;
    this.offset = offset;
    this.windowsPerDay = Math.max(Math.round(DAY_SECONDS / period), 1);
  }

  // Return the deployment's local time in ISO format. The "Z" at its end is to be ignored.
  #localIso(time) {
    return new Date(1000 * (time + this.offset)).toISOString();
  }

  #startOf(window) {
    return this.start + window * this.period;
  }

  // Return the day on which a window begins.
  dayOf(window) {
    return this.#localIso(this.#startOf(window)).slice(0, "YYYY-MM-DD".length);
  }

  // Return a time as text. It has seconds only if the period is not a whole number of minutes.
  formatTime(time) {
    const pattern = this.period % 60 ? "YYYY-MM-DD hh:mm:ss" : "YYYY-MM-DD hh:mm";
    return this.#localIso(time).slice(0, pattern.length).replace("T", " ");
  }

  // Return a window's start as text, with no time of day if the period is a whole number of days.
  formatWindow(window) {
    const isWholeDays = this.period % DAY_SECONDS === 0;
    return isWholeDays ? this.dayOf(window) : this.formatTime(this.#startOf(window));
  }

  // Return how many windows have passed when a day begins, or some days later. It may be a fraction.
  windowsUntil(day, daysLater = 0) {
    const midnight = Date.parse(`${day}T00:00Z`) / 1000 + daysLater * DAY_SECONDS - this.offset;
    return (midnight - this.start) / this.period;
  }

  // Return the window that begins on a day, at the same time of day as `likeWindow`.
  // If no window begins on that day, return the one that spans it.
  windowOnDay(day, likeWindow) {
    const firstOfDay = Math.ceil(this.windowsUntil(day));
    if (firstOfDay >= this.windowsUntil(day, 1)) return firstOfDay - 1;
    const indexInDay = likeWindow - Math.ceil(this.windowsUntil(this.dayOf(likeWindow)));
    return firstOfDay + indexInDay;
  }
}
