from beblid_ros.nodes.feature_node import main

raise SystemExit(main())
