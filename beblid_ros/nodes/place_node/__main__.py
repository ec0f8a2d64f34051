from beblid_ros.nodes.place_node import main

raise SystemExit(main())
