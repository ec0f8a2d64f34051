from beblid_ros.nodes.odometry_node import main

raise SystemExit(main())
