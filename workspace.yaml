# For `dagster dev`. PVFLEET_OUT and PVFLEET_PLANTS choose the fleet; the default is the demo's.
load_from:
  - python_module:
      module_name: pvfleet.pipelines.workspace
      location_name: pvfleet
