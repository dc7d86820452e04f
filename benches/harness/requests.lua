-- wrk's script: sends a file's tokens in turn and prints its totals as one line of JSON.
--
-- Arguments, as name=value:
--   tokens    a file with one token, or one cookie's name=value, a line, or
--   secret    an HS256 secret, to sign a token for a new user on every request, with
--   claims    its claims, in which each # stands for the request's number
--   path      the target, in which # stands for the number of a route
--   routes    how many routes to spread the requests over
--   limit     stop after this many requests
--   timed     report percentiles of the time between requests, which is the round trip on one connection
--   pause     a time between requests of at least this many microseconds was another contender's turn

local ffi = require("ffi")
ffi.cdef([[
  typedef struct { long seconds, nanoseconds; } timespec;
  int clock_gettime(int clock, timespec *time);
  int getpid(void);
  int kill(int pid, int signal);
  const void *EVP_sha256(void);
  void *HMAC(const void *hash, const char *key, int key_size, const char *data, size_t size, char *out, void *out_size);
  int EVP_EncodeBlock(char *out, const char *data, int size);
]])
local C = ffi.C
local CLOCK_MONOTONIC, SIGINT = 1, 2

local options, sent, next_request, limit, pause = {}, 0, nil, nil, nil
local time, previous = ffi.new("timespec"), nil
local buffer = ffi.new("char[4096]")

-- A global, which `done` reads from the thread.
round_trips = {}

local function format(token, number)
  local path = options.path:gsub("#", number % options.routes)
  return wrk.format("GET", path, token:find("=") and { Cookie = token } or { Authorization = "Bearer " .. token })
end

local function base64url(data)
  local text = ffi.string(buffer, C.EVP_EncodeBlock(buffer, data, #data))
  return (text:gsub("[+/=]", { ["+"] = "-", ["/"] = "_", ["="] = "" }))
end

local function from_file()
  local requests = {}
  for token in io.lines(options.tokens) do
    requests[#requests + 1] = format(token, #requests)
  end
  return function(number) return requests[number % #requests + 1] end
end

local function newly_signed()
  local header = base64url('{"alg":"HS256","typ":"JWT"}')
  return function(number)
    local signed = header .. "." .. base64url((options.claims:gsub("#", number)))
    C.HMAC(C.EVP_sha256(), options.secret, #options.secret, signed, #signed, buffer, nil)
    return format(signed .. "." .. base64url(ffi.string(buffer, 32)), number)
  end
end

-- wrk's own figures are whole microseconds, too coarse for a difference of about ten.
local function record_round_trip()
  C.clock_gettime(CLOCK_MONOTONIC, time)
  local now = tonumber(time.seconds) * 1e6 + tonumber(time.nanoseconds) / 1e3
  if previous and now - previous < pause then round_trips[#round_trips + 1] = now - previous end
  previous = now
end

function init(arguments)
  for _, argument in ipairs(arguments) do
    local name, value = argument:match("(%w+)=(.*)")
    options[name] = value
  end
  limit, pause = tonumber(options.limit), tonumber(options.pause) or math.huge
  next_request = options.tokens and from_file() or newly_signed()
  print("ready")
  io.stdout:flush()
end

function request()
  if options.timed then record_round_trip() end
  if sent == limit then
    wrk.thread:stop()
    C.kill(C.getpid(), SIGINT) -- wakes the main thread, which would sleep out the duration
  end
  sent = sent + 1
  return next_request(sent - 1)
end

local thread

function setup(only_thread)
  thread = only_thread
end

function done(summary)
  local errors, times, percentiles = summary.errors, thread:get("round_trips"), {}
  table.sort(times)
  for _, percent in ipairs(#times > 0 and { 50, 99, 99.9 } or {}) do
    percentiles[#percentiles + 1] = ('"p%s": %f'):format(percent, times[math.ceil(#times * percent / 100)])
  end
  print(('{"answered": %d, "refused": %d, "broken": %d, "seconds": %f, "latency": {%s}}'):format(
    summary.requests, errors.status, errors.connect + errors.read + errors.write + errors.timeout,
    summary.duration / 1e6, table.concat(percentiles, ", ")))
end
