<?xml version="1.0" encoding="UTF-8"?>
<!-- Room for large frames. Cyclone sends them over UDP even on one machine, and gets as much of this
     buffer as the kernel allows. To allow it all, now and after a reboot:
       echo net.core.rmem_max=16777216 | sudo tee /etc/sysctl.d/60-cyclonedds.conf
       sudo sysctl -p /etc/sysctl.d/60-cyclonedds.conf
     Then, for the camera and the nodes: export CYCLONEDDS_URI=file://<this file> -->
<CycloneDDS xmlns="https://cdds.io/config">
  <Domain Id="any">
    <General>
      <MaxMessageSize>65500B</MaxMessageSize>
    </General>
    <!-- Without multicast, as on the loopback, each process on a machine takes one of these indices. -->
    <Discovery>
      <MaxAutoParticipantIndex>100</MaxAutoParticipantIndex>
    </Discovery>
    <Internal>
      <SocketReceiveBufferSize max="16MB"/>
    </Internal>
  </Domain>
</CycloneDDS>
