// A SoapySDR module that forwards each call to emulated_usrp.py on 127.0.0.1, as a line of text.
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Registry.hpp>
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <sstream>
#include <stdexcept>
#include <unistd.h>

using SoapySDR::Kwargs;
using std::string;
static const size_t SAMPLE_BYTES = 8;

struct Link {
    int fd;
    size_t channels = 0;

    explicit Link(int port) : fd(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
        sockaddr_in to{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
        int on = 1;
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
        if (connect(fd, (sockaddr *)&to, sizeof to)) {
            close(fd);
            throw std::runtime_error("LookupError: No devices found");
        }
    }
    ~Link() { close(fd); }

    void put(const void *data, size_t size) const {
        for (ssize_t done; size; size -= done, data = (const char *)data + done)
            if ((done = send(fd, data, size, MSG_NOSIGNAL)) <= 0) throw std::runtime_error("USB transfer failed");
    }
    void get(void *data, size_t size) const {
        for (ssize_t done; size; size -= done, data = (char *)data + done)
            if ((done = recv(fd, data, size, 0)) <= 0) throw std::runtime_error("USB transfer failed");
    }
    template <class... Words> string ask(const Words &...words) const {
        std::ostringstream request;
        request.precision(17);
        ((request << words << ' '), ...) << '\n';
        put(request.str().data(), request.str().size());
        string reply;
        for (char letter; get(&letter, 1), letter != '\n';) reply += letter;
        if (reply[0] == '!') throw std::runtime_error(reply.substr(1));
        return reply;
    }
};

static Link &link_of(SoapySDR::Stream *stream) { return *reinterpret_cast<Link *>(stream); }

#define SETTING(Name) \
    void set##Name(const int way, const size_t channel, const double value) override { \
        control.ask("set", #Name, way, channel, value); \
    } \
    double get##Name(const int way, const size_t channel) const override { \
        return std::stod(control.ask("get", #Name, way, channel)); \
    }

class Loopback : public SoapySDR::Device {
    int port;
    Link control;

public:
    explicit Loopback(int port) : port(port), control(port) { control.ask("claim"); }
    ~Loopback() override {
        try { control.ask("release"); } catch (const std::exception &) {}
    }
    string getHardwareKey() const override { return "B210"; }
    Kwargs getHardwareInfo() const override {
        return {{"mboard_serial", control.ask("serial_number")}, {"emulated", "true"}};
    }
    size_t getNumChannels(const int) const override { return std::stoul(control.ask("count_channels")); }
    long long getHardwareTime(const string &) const override { return std::stoll(control.ask("time_ns")); }
    SETTING(Gain)
    SETTING(SampleRate)
    SETTING(Bandwidth)
    SoapySDR::Range getGainRange(const int way, const size_t channel) const override {
        return {0, std::stod(control.ask("get", "HighestGain", way, channel))};
    }
    bool hasGainMode(const int way, const size_t) const override { return way == SOAPY_SDR_RX; }
    void setGainMode(const int way, const size_t channel, const bool automatic) override {
        control.ask("set", "GainMode", way, channel, automatic);
    }
    void setFrequency(const int way, const size_t channel, const double value, const Kwargs &) override {
        control.ask("set", "Frequency", way, channel, value);
    }
    double getFrequency(const int way, const size_t channel) const override {
        return std::stod(control.ask("get", "Frequency", way, channel));
    }
    void setAntenna(const int way, const size_t channel, const string &name) override {
        control.ask("set", "Antenna", way, channel, name);
    }
    string getAntenna(const int way, const size_t channel) const override {
        return control.ask("get", "Antenna", way, channel);
    }

    SoapySDR::Stream *setupStream(const int way, const string &format, const std::vector<size_t> &channels,
                                  const Kwargs &options) override {
        auto policy = options.find("underflow_policy");
        control.ask("set_up", way, format, channels.size(), policy == options.end() ? "next_packet" : policy->second);
        Link *link = new Link(port);
        link->channels = channels.size();
        link->ask("join", way);
        return reinterpret_cast<SoapySDR::Stream *>(link);
    }
    void closeStream(SoapySDR::Stream *stream) override { delete &link_of(stream); }
    int activateStream(SoapySDR::Stream *stream, const int flags, const long long timeNs, const size_t count) override {
        return std::stoi(link_of(stream).ask("activate", flags, timeNs, count));
    }
    int deactivateStream(SoapySDR::Stream *stream, const int, const long long) override {
        return std::stoi(link_of(stream).ask("deactivate"));
    }
    int readStream(SoapySDR::Stream *stream, void *const *rows, const size_t count, int &flags, long long &timeNs,
                   const long timeoutUs) override {
        const Link &link = link_of(stream);
        int result;
        std::istringstream(link.ask("read", count, timeoutUs)) >> result >> flags >> timeNs;
        for (size_t row = 0; result > 0 && row < link.channels; row++) link.get(rows[row], result * SAMPLE_BYTES);
        return result;
    }
    int writeStream(SoapySDR::Stream *stream, const void *const *rows, const size_t count, int &flags,
                    const long long timeNs, const long timeoutUs) override {
        const Link &link = link_of(stream);
        int result = std::stoi(link.ask("room", count, timeoutUs));
        if (result > 0) {
            // As in UHD, a write that falls short does not end the burst.
            link.ask("write", result, size_t(result) < count ? flags & ~SOAPY_SDR_END_BURST : flags, timeNs);
            for (size_t row = 0; row < link.channels; row++) link.put(rows[row], result * SAMPLE_BYTES);
            link.ask("time_ns");
        }
        flags = 0;
        return result;
    }
    int readStreamStatus(SoapySDR::Stream *stream, size_t &mask, int &flags, long long &timeNs,
                         const long timeoutUs) override {
        int result;
        std::istringstream(link_of(stream).ask("report", timeoutUs)) >> result >> mask >> flags >> timeNs;
        return result;
    }
};

static SoapySDR::Registry registration(
    "loopback", [](const Kwargs &arguments) { return SoapySDR::KwargsList{arguments}; },
    [](const Kwargs &arguments) -> SoapySDR::Device * { return new Loopback(std::stoi(arguments.at("port"))); },
    SOAPY_SDR_ABI_VERSION);
