// Sends requests to the service. The token is kept only as long as the browser's tab is open.

const PRINTABLE_ASCII = /^[ -~]+$/;
const DOWNLOAD_URL_LIFETIME_MS = 60000;

export class NeedsToken extends Error {}
export class NotFound extends Error {}

export const hasToken = () => sessionStorage.getItem("token") !== null;
export const setToken = (token) => sessionStorage.setItem("token", token);

// Fetch a path with the token, and return the response.
// On a failure, throw NeedsToken, NotFound, or an Error with a message for the user.
async function request(path) {
  const token = sessionStorage.getItem("token");
  if (token && !PRINTABLE_ASCII.test(token)) throw new NeedsToken(); // no header could hold it
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const response = await fetch(path, { headers, cache: "no-store" }).catch(() => {
    throw new Error("The service cannot be reached.");
  });
  if (response.status === 401) throw new NeedsToken();
  if (!response.ok) {
    const problem = await response.json().catch(() => ({}));
    const message = problem.detail ?? `The service answered ${response.status}.`;
    throw response.status === 404 ? new NotFound(message) : new Error(message);
  }
  return response;
}

// Return the JSON at a path. Parameters that are null or empty are left out of the query.
export async function getJson(path, parameters = {}) {
  const query = Object.entries(parameters).filter(([, value]) => value !== null && value !== "");
  const response = await request(query.length ? `${path}?${new URLSearchParams(query)}` : path);
  return response.json();
}

export function decodeBase64(text) {
  return Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
}

// Save the file at a path to the user's device. A plain link could not send the token.
export async function download(path, fileName) {
  const response = await request(path);
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await response.blob());
  link.download = fileName;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), DOWNLOAD_URL_LIFETIME_MS);
}
