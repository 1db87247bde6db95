/* A stand-in for NI's shared library: two PCIe cards, whose inputs show a turning ring and which never wait.
 * It logs what matters to $STAND_IN_LOG. $STAND_IN_WAIT and $STAND_IN_READ are a status for their 50th call.
 * $STAND_IN_REFUSE is a property whose value a single-point task refuses, and $STAND_IN_START a status for any start.
 * $STAND_IN_BROKEN is a card that takes no more writes from the 50th read on.
 * $STAND_IN_SIMULTANEOUS and $STAND_IN_SIMULATED make it such a device. */
#include <math.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

typedef struct { int channels, mode, running; double rate, convert_rate; char names[2048]; } Task;
static int last_error, waits, reads, open_tasks;

static int fail(int code) { return last_error = code; }

static int note(const char *format, ...) {
    static FILE *log;
    static int opened;
    if (!opened++ && getenv("STAND_IN_LOG")) log = fopen(getenv("STAND_IN_LOG"), "a");
    if (!log) return 0;
    va_list arguments;
    va_start(arguments, format);
    vfprintf(log, format, arguments);
    va_end(arguments);
    return fflush(log);
}

/* NI refuses an on-demand task over several cards. */
static int on_demand_across_cards(Task *task) {
    return !task->mode && strstr(task->names, "Dev1/") && strstr(task->names, "Dev2/");
}

static int injected(const char *name, int call) { return call == 50 && getenv(name) ? fail(atoi(getenv(name))) : 0; }

/* A getter is first asked for the size. */
static int give(const void *data, int count, int width, void *out, int room) {
    if (!room) return count;
    memcpy(out, data, count * width);
    return 0;
}
static int text(const char *value, void *out, int room) { return give(value, strlen(value) + 1, 1, out, room); }
#define NUMBER(type, value) (*(type *)out = (value), 0)
#define ARGUMENTS(last) va_list list; va_start(list, last); void *out = va_arg(list, void *); int room = va_arg(list, int); va_end(list)

/* As with NI's, the first line is the same for every property, and the particulars follow. */
int DAQmxGetExtendedErrorInfo(char *out, uint32_t room) {
    int used = last_error != -200077 ? snprintf(out, room, "Stand-in %d.\nDevice: Dev1", last_error) : snprintf(out, room,
        "Requested value is not a supported value for this property.\nProperty: %s\nRequested Value: 1\n"
        "Possible Values: 2, 3", getenv("STAND_IN_REFUSE"));
    return snprintf(out + used, room - used, "\n\nTask Name: task\n\nStatus Code: %d", last_error) < 0;
}
int DAQmxGetErrorString(int code, char *out, uint32_t room) { return snprintf(out, room, "Stand-in %d.", code) < 0; }

int DAQmxGetSystemInfoAttribute(int attribute, ...) {
    ARGUMENTS(attribute);
    return attribute == 0x193B ? text("Dev1, Dev2", out, room) : NUMBER(uint32_t, 25);
}

int DAQmxGetDeviceAttribute(const char *device, int attribute, ...) {
    static const int32_t MODES[] = {10123, 12522};
    static const double RANGES[] = {-10, 10};
    char channels[64];
    ARGUMENTS(attribute);
    switch (attribute) {
    case 0x0631: return text("stand-in", out, room);
    case 0x231E: return snprintf(channels, sizeof channels, "%s/ai0:79", device), text(channels, out, room);
    case 0x231F: return snprintf(channels, sizeof channels, "%s/ao0:3", device), text(channels, out, room);
    case 0x2326: return NUMBER(int32_t, 13612);
    case 0x22CA: return NUMBER(uint32_t, getenv("STAND_IN_SIMULATED") != NULL);
    case 0x298D: return NUMBER(double, 1e6);
    case 0x298F: return NUMBER(uint32_t, getenv("STAND_IN_SIMULTANEOUS") != NULL);
    case 0x2FDC: case 0x2FDD: return give(MODES, 2, 4, out, room);
    case 0x2990: case 0x299B: return give(RANGES, 2, 8, out, room);
    }
    return fail(-200197);
}

int DAQmxGetPhysicalChanAttribute(const char *channel, int attribute, int32_t *out) { return NUMBER(int32_t, 3); }

int DAQmxGetChanAttribute(Task *task, const char *channel, int attribute, int32_t *out) {
    int kind = strstr(task->names, "/ao") ? 10102 : 10100; /* analog output or input */
    return NUMBER(int32_t, attribute == 0x187F ? kind : 10322); /* voltage */
}

int DAQmxCreateTask(const char *name, Task **task) { return open_tasks++, !(*task = calloc(1, sizeof(Task))); }
int DAQmxClearTask(Task *task) { return free(task), note("clear, %d open\n", --open_tasks); }
int DAQmxCreateWatchdogTimerTaskEx(void) { return fail(-200662); }
int DAQmxStartTask(Task *task) {
    if (task->mode == 12522 && getenv("STAND_IN_REFUSE")) return fail(-200077);
    if (on_demand_across_cards(task)) return fail(-201444);
    task->running = 1, note("start %.7s\n", task->names);
    return getenv("STAND_IN_START") ? fail(atoi(getenv("STAND_IN_START"))) : 0;
}
int DAQmxStopTask(Task *task) { return task->running = 0; }

int DAQmxGetTaskAttribute(Task *task, int attribute, ...) {
    ARGUMENTS(attribute);
    return text(attribute == 0x1273 ? task->names : "task", out, room);
}

int DAQmxCreateAOVoltageChan(Task *task, const char *names) {
    snprintf(task->names, sizeof task->names, "%s", names);
    for (task->channels = 1; (names = strchr(names, ',')); names++) task->channels++;
    return 0;
}
int DAQmxCreateAIVoltageChan(Task *task, const char *names) { return DAQmxCreateAOVoltageChan(task, names); }

int DAQmxCfgSampClkTiming(Task *task, const char *source, double rate, int edge, int mode, uint64_t count) {
    task->mode = mode, task->rate = 1e6 / floor(1e6 / rate + 1e-6);
    return note("clock %.7s %d '%s'\n", task->names, mode, source ? source : "");
}

int DAQmxGetTimingAttribute(Task *task, int attribute, ...) {
    ARGUMENTS(attribute);
    if (attribute == 0x2F1B) return text("/Dev1/ai/SampleClock", out, room);
    if (attribute != 0x1344 && getenv("STAND_IN_SIMULTANEOUS")) return fail(-200452);
    return NUMBER(double, attribute == 0x1344 ? task->rate : attribute == 0x22C9 ? 1e6 : task->convert_rate);
}

int DAQmxSetTimingAttribute(Task *task, int attribute, ...) {
    va_list list;
    va_start(list, attribute);
    task->convert_rate = 1000 * floor(va_arg(list, double) / 1000);
    va_end(list);
    return 0;
}

int DAQmxGetReadAttribute(Task *task, int attribute, ...) {
    ARGUMENTS(attribute);
    if (attribute == 0x1823) return text(task->names, out, room);
    return NUMBER(uint32_t, attribute == 0x217B ? task->channels : reads == 60 ? 2000 : 0); /* one backlog */
}

int DAQmxGetWriteAttribute(Task *task, int attribute, uint32_t *out) { return NUMBER(uint32_t, task->channels); }

int DAQmxSetRealTimeConvLateErrorsToWarnings(Task *task, uint32_t on) { return note("late as warning %u\n", on); }
int DAQmxSetRealTimeNumOfWarmupIters(Task *task, uint32_t count) { return note("warm-up %u\n", count); }

int DAQmxWaitForNextSampleClock(Task *task, double timeout, uint32_t *late) {
    int status = injected("STAND_IN_WAIT", ++waits);
    *late = status > 0;
    return task->running && task->mode == 12522 && timeout > 0 && timeout < 10 ? status : fail(-200863);
}

/* x of node 1 counts the samples in thousandths of a volt, so that a test can tell which one it got. */
int DAQmxReadAnalogF64(Task *task, int count, double timeout, int fill, double *volts, uint32_t room, int *read) {
    static const double TURN[] = {2, 1.4, 0, -1.4, -2, -1.4, 0, 1.4};
    if (room < count * task->channels) return fail(-200229);
    if (timeout == 0) return *read = 0, fail(-200284); /* A sample is made only for a call that would wait. */
    for (int sample = 0; sample < count; sample++, reads++) {
        for (int channel = 0; channel < task->channels; channel++)
            volts[channel * count + sample] = TURN[(reads + channel / 4 + 2 * (channel % 2)) % 8];
        volts[sample] += reads % 5000 / 1000.0;
    }
    *read = count;
    return injected("STAND_IN_READ", reads);
}

int DAQmxWriteAnalogF64(Task *task, int count, uint32_t start, double timeout, int fill, double *volts, int *written) {
    *written = count;
    if (!task->running && !start) return fail(-200846);
    if (on_demand_across_cards(task)) return fail(-201444);
    if (reads >= 50 && getenv("STAND_IN_BROKEN") && strstr(task->names, getenv("STAND_IN_BROKEN"))) return fail(-50405);
    if (task->channels == 1) return note("%s %.3f to %s\n", task->running ? "write" : "fresh write", volts[0], task->names);
    return note("%s %.3f %.3f\n", task->running ? "write" : "fresh write", volts[0], volts[1]);
}
