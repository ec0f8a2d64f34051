<?xml version="1.0" encoding="UTF-8"?>
<!-- Room for large frames. Cyclone sends them over UDP even on one machine, and the kernel must
     allow the buffer: sudo sysctl -w net.core.rmem_max=33554432
     Then, for the camera and the nodes: export CYCLONEDDS_URI=file://<this file> -->
<CycloneDDS xmlns="https://cdds.io/config">
  <Domain Id="any">
    <General>
      <MaxMessageSize>65500B</MaxMessageSize>
    </General>
    <Internal>
      <SocketReceiveBufferSize min="16MB"/>
    </Internal>
  </Domain>
</CycloneDDS>
