<?xml version="1.0" encoding="UTF-8"?>
<!-- Room for large frames. Fast DDS's own shared-memory segment is 512 KB, and a best-effort frame
     that does not fit is lost. The sender's segment counts, so the camera needs this too:
     start its driver with `beblid dds COMMAND`. This file is open to the network, whatever
     ROS_LOCALHOST_ONLY says. For that, the command takes fastdds_localhost.xml. -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shm</transport_id>
      <type>SHM</type>
      <maxMessageSize>8388608</maxMessageSize>
      <segment_size>33554432</segment_size>
      <port_queue_capacity>4096</port_queue_capacity>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>udp</transport_id>
      <type>UDPv4</type>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="beblid_ros" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shm</transport_id>
        <transport_id>udp</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
