<?xml version="1.0" encoding="UTF-8"?>
<!-- Keeps a simulation on this machine, together with ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST.
     That range alone only stops a node from looking for other hosts: it still listens on every
     interface, and answers a host that lists this one in ROS_STATIC_PEERS. -->
<dds xmlns="http://www.eprosima.com">
  <profiles>
    <transport_descriptors>
      <!-- It takes the node's ports first, so that the transport which rmw_fastrtps adds cannot
           open them on the other interfaces. -->
      <transport_descriptor>
        <transport_id>loopback</transport_id>
        <type>UDPv4</type>
        <interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList>
      </transport_descriptor>
    </transport_descriptors>
    <participant profile_name="this_machine" is_default_profile="true">
      <rtps>
        <userTransports><transport_id>loopback</transport_id></userTransports>
        <builtin>
          <discovery_config>
            <!-- A second guard. It compares a 16-bit hash of the hosts' addresses, so it also
                 shuts out a local program that started before those changed. -->
            <ignoreParticipantFlags>FILTER_DIFFERENT_HOST</ignoreParticipantFlags>
          </discovery_config>
        </builtin>
      </rtps>
    </participant>
  </profiles>
</dds>
